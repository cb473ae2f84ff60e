"""The shaped receiver on a flat link."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from sionna import phy

import vp_sionna as vp
from tests import reference, shaped_reference
from tests.combinations.numpy_link import axis_labels

pytestmark = pytest.mark.usefixtures("untraced")
SHAPED = {"normalization": "block", "receiver": "shaped"}


def blocks(count=6, length=32, bits=2, users=3):
    rng = np.random.default_rng(0)
    s = reference.symbols(rng, (count, length, users), bits)
    return s, reference.complex_normal(rng, count, 1, users, users)


@pytest.mark.parametrize("options", [{}, {"reduction": "lll", "power_allocation": "balanced"}])
def test_z_is_unbiased_and_the_interference_is_what_is_left(options):
    (s, h), fse = blocks(bits=4), vp.FSEPrecoder(num_bits_per_symbol=4, **SHAPED, **options)
    sent = fse.precode(s, h, user_no=[[[1.0, 0.5, 0.1]]])
    z = reference.received(h, sent.x.numpy()) * np.sqrt(sent.gamma)
    u = s + fse.tau * sent.perturbation.numpy()
    np.testing.assert_allclose(np.sum(z * u.conj(), 1).real, np.sum(abs(u) ** 2, 1))
    np.testing.assert_allclose(sent.user_interference[:, 0], np.mean(abs(z - u) ** 2, 1))
    np.testing.assert_allclose(sent.power[:, 0], 1 + np.mean(abs(u) ** 2 - abs(s) ** 2, 1))
    assert not fse.modulo and vp.FSEPrecoder().modulo


@given(st.sampled_from([2, 4, 6]), st.floats(-4, 1.5), st.floats(-6, 2.5))
def test_the_llrs_are_the_explicit_sum_over_t(bits, log_no, log_excess):
    z = 3 * reference.complex_normal(np.random.default_rng(1), 20)
    no, power = 10**log_no, 1 + 10**log_excess
    axes = [shaped_reference.llrs(x, no, power, bits, axis_labels(bits)) for x in (z.real, z.imag)]
    expected = np.stack(axes, -1).ravel()
    np.testing.assert_allclose(vp.ShapedDemapper(bits)(z, no, power), expected, 1e-4, 1e-4)


@pytest.mark.parametrize("bits", [2, 4])
def test_its_limits_are_sionna_s_demapper_and_the_modulo_s(bits):
    rng, demapper = np.random.default_rng(0), vp.ShapedDemapper(bits)
    z = reference.symbols(rng, [300], bits) + 0.5 * reference.complex_normal(rng, 300)
    plain = phy.mapping.Demapper("app", "qam", bits, precision="double")(z, np.array(0.5))
    np.testing.assert_allclose(demapper(z, 0.5, 1.0), plain, atol=1e-3)
    np.testing.assert_allclose(demapper(z, 0.5, 1e7), vp.ModuloDemapper(bits)(z, 0.5), atol=1e-4)


def test_the_power_is_measured_over_the_last_axis_and_allows_for_a_rare_t():
    rng, demapper = np.random.default_rng(0), vp.ShapedDemapper(4)
    z = 2 * reference.complex_normal(rng, 3, 50)
    power = np.mean(abs(z) ** 2, -1, keepdims=True) - 0.3
    np.testing.assert_allclose(demapper(z, 0.3), demapper(z, 0.3, power))
    s = np.full(50, 0.1**0.5 * (1 + 1j))  # Far below the mean power, even with one t.
    u = s + reference.tau(4) * (np.arange(50) == 0)
    np.testing.assert_array_equal(demapper(u, 0.02) > 0, demapper(s, 0.02) > 0)


@pytest.mark.system
def test_a_saved_link_compiles_and_has_the_gradient_of_finite_differences(tmp_path):
    s, h = blocks(count=2, length=8, users=2)
    inputs = [keras.Input(x.shape[1:], dtype="complex128") for x in (s, h)]
    x, gamma, told = vp.THPPrecoder(**SHAPED)(*inputs, 0.2, return_interference=True)
    y = vp.FlatChannel()(x, inputs[1], 0.0)
    llr = vp.ShapedDemapper()(*vp.ModuloReceiver(modulo=False)(y, gamma, 0.2, told), power=1.5)
    keras.Model(inputs, llr).save(tmp_path / "link.keras")
    model = keras.saving.load_model(tmp_path / "link.keras")

    def loss(h):
        return tf.reduce_sum(tf.nn.softplus(model([tf.constant(s), h])))

    @tf.function(jit_compile=True)
    def slope(h):
        with tf.GradientTape() as tape:
            tape.watch(h)
            value = loss(h)
        return tape.gradient(value, h)

    step = 1e-6 * reference.complex_normal(np.random.default_rng(1), *h.shape)
    change = (loss(tf.constant(h + step)) - loss(tf.constant(h - step))) / 2
    assert np.vdot(slope(h), step).real == pytest.approx(float(change), rel=1e-4)


def received(precoder, modulo):
    s, h = blocks()
    x, gamma = precoder(s, h, 0.1)
    return vp.ModuloReceiver(modulo=modulo)(reference.received(h, x.numpy()), gamma, 0.1)


def test_a_receiver_or_demapper_of_the_wrong_kind_is_warned_of():
    with pytest.warns(UserWarning, match="ModuloReceiver with modulo=False"):
        wrapped = received(vp.THPPrecoder(**SHAPED), True)
    with pytest.warns(UserWarning, match="z before the modulo"):
        vp.ShapedDemapper()(*wrapped, 1.5)
    shaped = received(vp.THPPrecoder(**SHAPED), False)
    for modulo in True, False:
        with pytest.warns(UserWarning, match="demap with ShapedDemapper"):
            vp.ModuloDemapper(modulo=modulo)(*shaped)
    with pytest.warns(UserWarning, match="has the classic receiver"):
        vp.ShapedDemapper()(*received(vp.THPPrecoder(), False), 1.5)
    with pytest.raises(ValueError, match="holds the users"):
        vp.ShapedDemapper()(*shaped)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vp.FSEPrecoder(receiver="shaped"), 'add normalization="block"'),
        (lambda: vp.sweep("mmse:receiver=shaped", 0, block_length=8), "normalization=block"),
        (lambda: vp.FSEPrecoder(**SHAPED)(*blocks(length=7), 0.1), "axis is 7, which is too short"),
        (lambda: vp.sweep(vp.THPPrecoder(**SHAPED), 0, block_length=4), "block_length is 4"),
        (lambda: vp.DownlinkModel(vp.THPPrecoder(**SHAPED), block_length=2), "at least 8"),
        (lambda: vp.ShapedDemapper()([1j] * 4, 0.1), "last axis of z is 4"),
        (lambda: vp.ShapedDemapper([2] * 8)([1j] * 8, 0.1), "holds the users"),
        (lambda: vp.ShapedDemapper()([1j], 0.1, -1), "power must be"),
        (
            lambda: vp.CodedDownlinkModel(
                vp.THPPrecoder(**SHAPED), block_length=8, demapper="plain"
            ),
            "knows nothing of t",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_block_that_turns_out_too_short_in_a_graph_gives_nan():
    s, h = blocks(length=3)
    specs = [tf.TensorSpec([None, None, 3], s.dtype), tf.TensorSpec(h.shape, h.dtype)]
    thp = vp.THPPrecoder(**SHAPED)
    assert np.isnan(tf.function(lambda s, h: thp(s, h, 0.1)[1], input_signature=specs)(s, h)).all()


@pytest.mark.parametrize("hard_out", [False, True])
def test_a_nan_in_any_input_stays_a_nan(hard_out):
    z, no_eff, power = np.where(np.eye(3, 4), np.nan, 2.0)
    llr = vp.ShapedDemapper(hard_out=hard_out)(z * (1 + 1j), no_eff, power).numpy()
    assert np.isnan(llr[:6]).all() and np.isfinite(llr[6:]).all()
