"""What every precoder promises."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference

pytestmark = pytest.mark.usefixtures("untraced")
PRECODERS = {
    "zf": vp.ZFPrecoder,
    "mmse": vp.MMSEPrecoder,
    "thp": vp.THPPrecoder,
    "qrdm": functools.partial(vp.QRDMPrecoder, 3, 4),
    "qrdm wide": functools.partial(vp.QRDMPrecoder, 3, 33),
    "fse": vp.FSEPrecoder,
    "fse table": functools.partial(vp.FSEPrecoder, mode="table"),
    "fse sorted": functools.partial(vp.FSEPrecoder, ordering="sorted"),
    "fse reduced": functools.partial(vp.FSEPrecoder, reduction="lll"),
    "sphere": functools.partial(vp.SpherePrecoder, ordering="sorted"),
}


@pytest.fixture(params=PRECODERS)
def make(request):
    return PRECODERS[request.param]


def assert_same(actual, expected, tolerance=1e-9):
    for ours, theirs in zip(actual, expected, strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def test_it_sends_the_filtered_perturbed_symbols_at_unit_power(make):
    s, h = reference.link(30, 3, 4)
    precoder = make(regularization=2)
    alpha = precoder.regularization * 3 * 0.05
    found = precoder.precode(s, h, 0.05)
    u = s + reference.tau() * found.perturbation.numpy()
    v = reference.filtered(h, alpha, u)
    # A linear precoder's power and interference are means over unit-energy data.
    probes = [u] if precoder.modulo else [np.broadcast_to(unit, s.shape) for unit in np.eye(3)]
    outputs = [reference.filtered(h, alpha, probe) for probe in probes]
    gamma = np.sum(np.abs(outputs) ** 2, axis=(0, 2))
    leak = np.sum(np.abs(reference.received(h, np.array(outputs)) - probes) ** 2, axis=(0, 2)) / 3
    assert_same(found[:3], [v / np.sqrt(gamma)[:, None], gamma, leak])
    if precoder.modulo:
        np.testing.assert_allclose(np.linalg.norm(found.x, axis=1), 1)


@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10])
def test_noiseless_zero_forcing_returns_each_user_s_symbols(make, bits):
    s, h = reference.link(20, 3, bits=bits)
    precoder = make(num_bits_per_symbol=bits, regularization=0)
    x, gamma = precoder(s, h, 0.0)
    z, _ = vp.ModuloReceiver(bits, modulo=precoder.modulo)(reference.received(h, x), gamma, 0.0)
    np.testing.assert_allclose(z, s, atol=1e-9)


def test_scaling_channel_and_noise_together_changes_nothing(make):
    s, h = reference.single(*reference.link(30, 3))
    x, gamma = make()(s, h, 0.05)
    small_x, small_gamma = make()(s, h * np.float32(1e-6), 0.05e-12)
    assert_same([small_x, small_gamma * 1e-12], [x, gamma], 1e-4)


@pytest.mark.parametrize("xla", [False, pytest.param(True, marks=pytest.mark.system)])
def test_traced_with_an_unknown_batch_size_it_equals_eager(make, xla):
    precoder = make()
    specs = [tf.TensorSpec([None, *tail], tf.complex128) for tail in ([3, 2], [1, 2, 3])]
    traced = tf.function(lambda s, h: precoder.precode(s, h, 0.05), specs, jit_compile=xla)
    s = reference.symbols(np.random.default_rng(0), (7, 3, 2))
    h = reference.link(7, 2, 3)[1][:, None]
    assert_same(traced(s, h), precoder.precode(s, h, 0.05))


@pytest.mark.parametrize(
    ("s_axes", "h_axes", "no_axes"),
    [((), (), ()), ((2, 3), (2, 1), ()), ((2, 3, 2), (3, 1), (2, 1, 1)), ((), (4,), (4,))],
)
def test_leading_axes_broadcast(make, s_axes, h_axes, no_axes):
    rng = np.random.default_rng(0)
    s, h = reference.symbols(rng, (*s_axes, 2)), reference.complex_normal(rng, *h_axes, 2, 3)
    no, axes = rng.uniform(0.01, 0.2, no_axes), np.broadcast_shapes(s_axes, h_axes, no_axes)
    flat = [
        np.broadcast_to(value, axes + tail).reshape(-1, *tail)
        for value, tail in [(s, (2,)), (h, (2, 3)), (no, ())]
    ]
    x, gamma = make()(*flat)
    assert_same(make()(s, h, no), [np.reshape(x, (*axes, 3)), np.reshape(gamma, axes)])


def test_a_bad_channel_gives_nan_and_spares_the_rest(make):
    s, h = reference.single(*reference.link(12, 3))
    clean = make(regularization=0)(s, h, 0.05)
    h[0, 1, 1], h[1, 0, 0], h[2], h[3, 2] = np.nan, np.inf, 0, 0
    h[4, 2] = (0.3 + 1j) * h[4, 0] - h[4, 1]
    s[5, 0] = np.nan
    x, gamma = make(regularization=0)(s, h, 0.05)
    assert np.isnan(x[:6]).all() and np.isnan(gamma[:6]).all()
    assert_same([x[6:], gamma[6:]], [value[6:] for value in clean], 1e-6)


def test_a_block_shares_one_gamma_and_has_unit_mean_power(make):
    s = reference.symbols(np.random.default_rng(0), (5, 8, 2))
    h = reference.link(5, 2)[1][:, None]
    x, gamma = (value.numpy() for value in make()(s, h, 0.05))
    shared = np.broadcast_to(gamma.mean(1, keepdims=True), gamma.shape)
    expected = [x * np.sqrt(gamma / shared)[..., None], shared]
    assert_same(make(normalization="block")(s, h, 0.05), expected)


def test_gradients_match_finite_differences(make):
    s, h = (tf.constant(x) for x in reference.link(4, 2, 3))
    rng, precoder = np.random.default_rng(1), make()
    weights = reference.complex_normal(rng, 4, 3)

    def loss(s, h):
        x, gamma = precoder(s, h, 0.05)
        return tf.reduce_sum(tf.math.real(x * weights)) + tf.reduce_sum(gamma)

    with tf.GradientTape() as tape:
        tape.watch([s, h])
        value = loss(s, h)
    gradients = tape.gradient(value, [s, h])
    for which in range(2):
        steps = [
            (i == which) * 1e-6 * reference.complex_normal(rng, *x.shape)
            for i, x in enumerate([s, h])
        ]
        change = (loss(s + steps[0], h + steps[1]) - loss(s - steps[0], h - steps[1])) / 2
        assert np.vdot(gradients[which], steps[which]).real == pytest.approx(
            float(change), rel=1e-5
        )


def test_a_functional_model_survives_a_keras_round_trip(make, tmp_path):
    inputs = [keras.Input(shape, dtype="complex128") for shape in [(2,), (2, 3)]]
    precoder = make(num_bits_per_symbol=4, regularization=2, csi_error_variance=0.01)
    model = keras.Model(inputs, precoder(*inputs, 0.05))
    assert [(out.shape, out.dtype) for out in model.outputs] == [
        ((None, 3), "complex128"),
        ((None,), "float64"),
    ]
    model.save(tmp_path / "model.keras")
    s, h = reference.link(6, 2, 3, bits=4)
    assert_same(keras.saving.load_model(tmp_path / "model.keras")([s, h]), precoder(s, h, 0.05))
