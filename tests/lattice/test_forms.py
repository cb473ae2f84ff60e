"""Every compiled form makes the choices of the plain one, whatever the compiler recomputes."""

import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from vp_sionna.backend import forms, tiles
from vp_sionna.backend.elementwise import sin_of_turns

pytestmark = pytest.mark.usefixtures("untraced")
PRECODERS = {
    "fse": lambda: vp.FSEPrecoder(),
    "qrdm, sorted": lambda: vp.QRDMPrecoder(ordering="sorted", power_allocation="equal_power"),
    "fse table": lambda: vp.FSEPrecoder(mode="table"),
    "sphere": lambda: vp.SpherePrecoder(),
}


@pytest.mark.parametrize(
    ("name", "users", "form", "has_barrier"),
    [
        ("fse", 4, "cpu", False),
        ("qrdm, sorted", 4, "cpu", False),
        ("fse table", 2, "cpu", False),
        pytest.param("sphere", 2, "cpu", False, marks=pytest.mark.system),
        pytest.param("fse", 9, "cpu", True, marks=pytest.mark.system),
        ("fse", 2, "gpu", False),
        pytest.param("qrdm, sorted", 2, "gpu", True, marks=pytest.mark.system),
        pytest.param("fse", 4, "gpu", True, marks=pytest.mark.system),
        pytest.param("fse", 6, "gpu", True, marks=pytest.mark.system),
        pytest.param("qrdm, sorted", 10, "gpu", True, marks=pytest.mark.system),
    ],
)
def test_xla_picks_the_t_of_double_precision(monkeypatch, name, users, form, has_barrier):
    monkeypatch.setenv("VP_SIONNA_FORM", form)
    if not has_barrier:
        monkeypatch.setattr(forms, "_barrier", lambda x: x)
    s, h = reference.link(8000 // users, users)
    precoder = PRECODERS[name]()
    exact = precoder.precode(s, h, 0.01)

    @tf.function(jit_compile=True)
    def compiled(s, h):
        sent = precoder.precode(s, h, 0.01)
        return sent.perturbation, sent.x

    t, x = compiled(*reference.single(s, h))
    same = np.all(t.numpy() == exact.perturbation.numpy(), 1)
    assert same.mean() >= 0.998  # A near tie may fall either way.
    np.testing.assert_allclose(x[same], exact.x[same], atol=1e-3)


@pytest.mark.parametrize("form", ["cpu", "gpu"])
@pytest.mark.parametrize("options", [{}, {"reduction": "lll"}])
@pytest.mark.parametrize("size", [(3, 2), (5, 5), (3, 40)])
def test_each_kernel_keeps_the_leaves_of_the_plain_form(kernels, size, options, form):
    precoder = (vp.FSEPrecoder if size == (3, 2) else vp.QRDMPrecoder)(*size, **options)
    s, h = reference.link(20, 3)
    plain = precoder.precode(s, h, 0.01)
    kernels(form)
    for ours, theirs in zip(precoder.precode(s, h, 0.01), plain):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_exact_ties_among_pivots_and_leaves_still_reach_each_user(monkeypatch):
    monkeypatch.setattr(forms, "_barrier", lambda x: x)
    s, phases = reference.link(500, 4)
    h = np.fft.fft(np.eye(4)) * (phases / abs(phases))[:, :1]
    precoder = vp.FSEPrecoder(ordering="sorted", regularization=0)
    x, gamma = tf.function(precoder, jit_compile=True)(*reference.single(s, h), 0.0)
    np.testing.assert_allclose(reference.received(h, x) * np.sqrt(gamma)[:, None], s, atol=1e-4)


@pytest.mark.parametrize("form", ["cpu", "gpu"])
@pytest.mark.system
def test_no_constant_grows_with_the_batch(monkeypatch, form):
    monkeypatch.setenv("VP_SIONNA_FORM", form)
    layers = vp.FSEPrecoder(), vp.QRDMPrecoder(3, ordering="sorted"), vp.SpherePrecoder()
    function = tf.function(lambda s, h: [p(s, h, 0.1) for p in layers], jit_compile=True)
    inputs = (map(tf.constant, reference.link(size, 2)) for size in (1000, 100_000))
    small, large = (
        len(function.experimental_get_compiler_ir(*x)("hlo_serialized")) for x in inputs
    )
    assert large - small < 100_000  # One byte per vector would take that much.


def test_the_series_is_a_sine():
    turns = np.linspace(-1, 2, 3001, dtype=np.float32)
    series = tf.function(sin_of_turns, jit_compile=True)(turns)
    np.testing.assert_allclose(series, np.sin(2 * np.pi * turns.astype(float)), atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"normalization": "block"},
        {},
        {"ordering": "sorted", "power_allocation": "balanced"},
    ],
)
@pytest.mark.system
def test_tiles_change_no_output_and_no_gradient(monkeypatch, options):
    monkeypatch.setenv("VP_SIONNA_FORM", "cpu")
    monkeypatch.setattr(tiles, "_CACHED_VALUES", 1)
    sizes, in_tiles = [], tiles.in_tiles
    monkeypatch.setattr(tiles, "in_tiles", lambda *x: sizes.append(x[1]) or in_tiles(*x))
    s, h = reference.link(2 * 251, 2)
    inputs = [tf.constant(x) for x in (s.reshape(251, 2, 2), h[:251, None], np.full([1, 1], 0.1))]
    precoder = vp.THPPrecoder(**options) if options else vp.MMSEPrecoder()

    def outputs(*inputs):
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            sent = precoder.precode(*inputs)
            loss = tf.reduce_sum(sent.gamma)
        return [*sent, *tape.gradient(loss, inputs, unconnected_gradients="zero")]

    compiled = tf.function(outputs, jit_compile=True)
    for ours, theirs in zip(compiled(*inputs), outputs(*inputs), strict=True):
        np.testing.assert_allclose(tf.convert_to_tensor(ours), theirs, atol=1e-8)
    assert len(sizes) == 1
