import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.integrate import quad
from sionna.phy.mapping import Demapper, Mapper, qam

import vp_sionna as vp
from tests import reference


def test_the_receiver_scales_wraps_and_reports_the_noise():
    rng, tau = np.random.default_rng(0), reference.tau(4)
    y, gamma = 5 * reference.complex_normal(rng, 6, 3), rng.uniform(1, 9, 6)
    z, no_eff = vp.ModuloReceiver(4)(y, gamma, 0.1, 0.02)
    expected = (reference.real(y * np.sqrt(gamma)[:, None]) + tau / 2) % tau - tau / 2
    np.testing.assert_allclose(reference.real(z.numpy()), expected, atol=1e-12)
    np.testing.assert_allclose(no_eff, np.tile(gamma[:, None] * 0.1 + 0.02, 3), rtol=1e-15)


@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10])
def test_hard_decisions_invert_sionna_s_mapper_across_the_wrap(bits):
    rng = np.random.default_rng(0)
    sent = rng.integers(2, size=(3, 200, 2 * bits)).astype(np.float32)
    turns = reference.tau(bits) * (rng.integers(-2, 3, (3, 200, 2)) * (1 - 1j)).astype(np.complex64)
    z = Mapper("qam", bits)(sent) + turns
    np.testing.assert_array_equal(vp.ModuloDemapper(bits, hard_out=True)(z, 0.1), sent)
    np.testing.assert_array_equal(vp.ModuloDemapper(bits)(z, 0.0).numpy() > 0, sent)


@pytest.mark.parametrize("bits", [2, 4, 6])
@pytest.mark.parametrize("no", [0.05, 0.5, 1.4, 2.1, 8.0])
def test_llrs_match_numerical_integration(bits, no):
    tau, width = reference.tau(bits), 1e-5
    z = np.array([0.1 - 0.499j * tau, 0.45 * tau + 0.6j])

    def mass(centre, sent):
        """The chance that the noise puts `sent` into any image of a small cell."""
        starts = centre - sent - width / 2 + tau * np.arange(-12, 13)
        return sum(quad(lambda n: np.exp(-n * n / no), a, a + width, epsabs=0)[0] for a in starts)

    points = qam(bits, precision="double")
    labels = (np.arange(len(points))[:, None] >> np.arange(bits)[::-1]) & 1
    chances = np.array([[mass(v.real, p.real) * mass(v.imag, p.imag) for p in points] for v in z])
    expected = np.log(chances @ labels / (chances @ (1 - labels)))
    np.testing.assert_allclose(vp.ModuloDemapper(bits)(z, no), expected.ravel(), atol=1e-6)


@pytest.mark.parametrize("hard_out", [False, True])
def test_without_the_modulo_it_is_sionna_s_demapper(hard_out):
    rng = np.random.default_rng(0)
    z, no = 2 * reference.complex_normal(rng, 40, 3), rng.uniform(0.05, 1, (40, 3))
    method = "maxlog" if hard_out else "app"  # Our hard decision is the nearest point.
    theirs = Demapper(method, "qam", 6, hard_out=hard_out, precision="double")(z, no)
    ours = vp.ModuloDemapper(6, hard_out=hard_out, modulo=False)(z, no)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("modulo", [False, True])
@pytest.mark.parametrize("hard_out", [False, True])
def test_a_nan_never_becomes_a_bit(hard_out, modulo):
    z, no_eff = vp.ModuloReceiver(modulo=modulo)(np.ones((2, 2), np.complex64), [np.nan, 1], 0.1)
    bits = vp.ModuloDemapper(hard_out=hard_out, modulo=modulo)(z, no_eff)
    assert np.isnan(bits).tolist() == [[True] * 4, [False] * 4]


def test_a_receive_chain_compiles_and_survives_a_round_trip(tmp_path):
    inputs = [keras.Input((3,), dtype="complex64"), keras.Input(())]
    model = keras.Model(inputs, vp.ModuloDemapper(4)(*vp.ModuloReceiver(4)(*inputs, 0.1)))
    model.save(tmp_path / "chain.keras")
    loaded = keras.saving.load_model(tmp_path / "chain.keras")
    y, gamma = reference.single(reference.link(5, 3)[1][:, 0])[0], np.float32([1, 2, 3, 4, 5])
    expected = vp.ModuloDemapper(4)(*vp.ModuloReceiver(4)(y, gamma, 0.1))
    np.testing.assert_allclose(
        tf.function(loaded, jit_compile=True)([y, gamma]), expected, atol=1e-4
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: vp.ModuloReceiver()(y, 1.0, np.ones((4, 4))), "no user axis.*user_no"),
        (lambda y: vp.ModuloReceiver()(y, np.ones((4, 3)), 0.1), "there are 4 users"),
        (lambda y: vp.ModuloReceiver([2, 4])(y, 1.0, 0.1), "has 2 values"),
        (lambda y: vp.ModuloReceiver(modulo="no"), "True, False"),
        (lambda y: vp.ModuloReceiver()(y, np.ones(3), 0.1), "do not broadcast"),
        (lambda y: vp.ModuloReceiver()(y, 1.0, -0.1), "got -0.1"),
        (lambda y: vp.ModuloDemapper()(y, np.ones(4)), "give it all 2"),
        (lambda y: vp.ModuloDemapper(5), "square QAM"),
        (lambda y: vp.CSIError(float("nan")), "zeta_db"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((4, 4), complex))


@pytest.mark.parametrize("xla", [False, True])
def test_the_csi_error_has_the_stated_power_and_is_fresh_each_call(xla):
    h = 1e-4 * reference.link(4000, 2, 3)[1]
    h[0, 0, 0] = np.nan
    layer = vp.CSIError(20, seed=1)
    traced = tf.function(layer, jit_compile=xla)
    first, second = (traced(h).numpy()[1:] - h[1:] for _ in range(2))
    assert np.mean(abs(first) ** 2) == pytest.approx(1e-10, rel=0.04)
    assert abs(np.mean(first**2)) < 4e-12 and abs(np.mean(first * second.conj())) < 4e-12


def test_the_csi_error_is_seeded_and_takes_a_channel_power():
    h = reference.link(4000, 2)[1]
    layer = vp.CSIError(10, channel_power=4, seed=3)
    twin = vp.CSIError.from_config(layer.get_config())
    known = layer(h).numpy()
    np.testing.assert_array_equal(known, twin(h))
    assert np.mean(abs(known - h) ** 2) == pytest.approx(0.4, rel=0.04)
