"""The shaped link in OFDM, with pilots only."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from tests.layers.ofdm.test_terminals import DATA_SYMBOLS, SELECTIVE, Link

pytestmark = pytest.mark.filterwarnings("ignore:ordering")


def shaped(antennas=1, **options):
    link = Link(antennas, **{"receiver": "shaped", "power_allocation": "balanced", **options})
    return link, link.fading(taps=SELECTIVE)


def rate(link, llr):
    bits = vp.ModuloDemapper(link.bits, hard_out=True)(link.s, 1.0).numpy()
    return link.bits * (1 - np.logaddexp(0, (1 - 2 * bits) * llr).mean() / np.log(2))


@pytest.mark.parametrize("kind", [vp.MMSEPrecoder, vp.THPPrecoder])
def test_pilots_arrive_with_the_gain_of_the_data_within_the_power(kind):
    link, h = shaped(kind=kind)
    x, gamma = link.send(link.x, h, 0.3)
    z = link.heard(h, x, 0.0)[:, :, 0] * np.sqrt(gamma[:, 0])
    pilots = np.delete(link.x[:, 0], DATA_SYMBOLS, 2)
    matched = np.sum(np.delete(z, DATA_SYMBOLS, 2) * pilots.conj(), (2, 3)).real
    misses = abs(matched / np.sum(abs(pilots) ** 2, (2, 3)) - 1)
    assert np.median(misses) < 1e-5 and misses.max() < 0.05  # A deep fade is not made up for.
    np.testing.assert_allclose(
        np.sum(np.abs(x) ** 2, 2).mean((2, 3)), 1, 1e-5 if kind is vp.THPPrecoder else 0.1
    )


def test_perturbation_does_not_turn_a_stream_s_own_pilots():
    link, _ = shaped(batch=12)
    h = link.fading(correlation=0.7)
    x, gamma = link.send(link.x, h, 0.01)
    z = (link.heard(h, x, 0.0)[:, :, 0] * np.sqrt(gamma[:, 0]))[:, :, [2, 11]]
    pilots = link.x[:, 0][:, :, [2, 11]]
    assert np.quantile(abs(z - pilots)[pilots != 0], 0.9) < 1e-3


def test_perturbed_pilots_cost_far_less_than_linear_ones():
    def cost(receiver):
        link, h = shaped(batch=12, receiver=receiver)
        power = np.sum(np.abs(link.send(link.x, h, 1e-3)[0]) ** 2, 2)[:, 0]
        return power[:, [2, 11]].mean() / power[:, DATA_SYMBOLS].mean()

    assert cost("shaped") < 2 < cost("classic")


@pytest.mark.parametrize(("snr_db", "bits", "antennas"), [(0, 2, 1), (11, 4, 1), (20, 6, 2)])
def test_pilots_reach_nearly_the_rate_of_a_receiver_that_is_told(snr_db, bits, antennas):
    (link, h), no = shaped(antennas, batch=20, bits=bits), 10 ** (-snr_db / 10)
    sent, demapper = link.send.precode(link.x, h, no), vp.ShapedDemapper(bits)
    y = link.heard(h, sent.x, no)
    told = demapper(*link.receive(y, no, sent.gamma, sent.user_interference), sent.power)
    assert rate(link, demapper(*link.receive(y, no))) > 0.94 * rate(link, told)


@pytest.mark.parametrize("case", ["nothing", "second cell", "outdated"])
def test_no_eff_is_the_error_power_whatever_disturbs(case):
    (link, known), no = shaped(batch=20, bits=4), 0.01
    h = 0.99 * known + 0.14 * link.fading(taps=SELECTIVE) if case == "outdated" else known
    y = link.heard(h, link.send(link.x, known, no)[0], no + 0.03 * (case == "second cell"))
    z, no_eff = link.receive(y, no)
    error, tau = reference.real(z.numpy() - link.s), reference.tau(4)
    power = 2 * np.mean((error - tau * np.rint(error / tau)) ** 2, -1)
    assert np.median(np.mean(no_eff, -1) / power) == pytest.approx(1, abs=0.15)


def test_a_gradient_passes_the_whole_link():
    link, h = shaped(batch=1, carriers=8)
    h = tf.constant(h)
    with tf.GradientTape() as tape:
        tape.watch(h)
        x, _ = link.send(link.x, h, 0.1, user_gains=[1, 0, 1, 1])
        y = tf.reduce_sum(h[:, :, :, 0] * x[:, None], 3) + link.heard(0 * h, x, 0.1)
        llr = vp.ShapedDemapper(4)(*link.receive(y, 0.1))
    gradient = tape.gradient(llr, h).numpy()
    assert np.isfinite(gradient).all() and gradient[:, 0].all()


@pytest.mark.parametrize("antennas", [1, pytest.param(2, marks=pytest.mark.system)])
def test_unscheduled_streams_differ_across_the_batch(antennas):
    (link, h), no = shaped(antennas), 1e-4
    gains = np.float32([[1, 1, 1, 1], [1, 0, 1, 1], [0, 0, 1, 0], [0, 0, 0, 0]])[:, None]
    x, gamma = tf.function(lambda gains: link.send(link.x, h, no, user_gains=gains))(gains)
    np.testing.assert_allclose(np.sum(np.abs(x) ** 2, 2).mean((1, 2, 3)), [1, 1, 1, 0], 1e-5)
    bits = vp.ModuloDemapper(4, hard_out=True)(link.s, 1.0).numpy()
    for noise, told in (no, [gamma]), (no, []), (0.0, []):
        llr = vp.ShapedDemapper(4)(*link.receive(link.heard(h, x, noise), no, *told)).numpy()
        assert np.mean((llr > 0)[gains > 0] != bits[gains > 0]) < 1e-3
        assert np.max(vp.effective_sinr(llr, 4)[gains == 0]) <= (0 if told else 0.2)


def test_a_functional_model_gets_the_power_from_the_call():
    link, h = shaped(batch=2, carriers=8)
    inputs = [keras.Input(x.shape[1:], dtype="complex64") for x in (link.x, h)]
    model = keras.Model(inputs, link.send(*inputs, 0.1, return_power=True)[-1])
    expected = link.send.precode(link.x, h, 0.1).power
    assert model.output.shape[1:] == tuple(expected.shape[1:])
    np.testing.assert_allclose(model([link.x, h]), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="return_power=True"):
        link.send.precode(*inputs, 0.1)
