"""Unequal users, and errors that the receiver is not told of."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import mimo, ofdm

import vp_sionna as vp
from tests import reference

GRID = ofdm.ResourceGrid(14, 32, 30e3, 1, 4, 0, (4, 3), True, "kronecker", [2, 11])
BATCH, TAU = 40, reference.tau(4)


def fading(rng, receivers=4):
    """Three taps, with one time step."""
    taps = reference.complex_normal(rng, BATCH, receivers, 4 // receivers, 1, 8, 1, 3)
    return np.fft.fft(taps * np.sqrt([0.6, 0.3, 0.1]), 32).astype(np.complex64)


def pair(receivers=4, **options):
    options = {"num_bits_per_symbol": 4, "power_allocation": "equal_power", **options}
    fse = vp.FSEPrecoder(normalization="block", **options)
    link = GRID, mimo.StreamManagement(np.ones([receivers, 1], int), 4), fse
    return vp.OFDMPrecoder(*link), vp.OFDMModuloReceiver(*link)


def data(rng, bits=(4, 4, 4, 4)):
    size = BATCH, 1, int(GRID.num_data_symbols)
    s = np.stack([reference.symbols(rng, size, n) for n in bits], 2).astype(np.complex64)
    return s, ofdm.ResourceGridMapper(GRID)(s)


def heard(rng, h, x, no):
    y = np.einsum("bratmsf,btmsf->brasf", h, x)
    return (y + np.sqrt(no) * reference.complex_normal(rng, *y.shape)).astype(np.complex64)


def error_power(z, s):
    error = reference.real((z - s).numpy())
    return 2 * np.mean(((error + TAU / 2) % TAU - TAU / 2) ** 2, (0, 1, 3))


@pytest.mark.parametrize("allocation", ["equal_snr", "equal_power"])
@pytest.mark.parametrize("case", ["weak user", "second cell", "outdated"])
def test_no_eff_is_each_user_s_error_power(case, allocation):
    rng = np.random.default_rng(0)
    (s, x), h, no = data(rng), fading(rng), 1e-3
    h = known = h * np.float32([1, 1, 1, 0.1 if case == "weak user" else 1]).reshape(
        4, 1, 1, 1, 1, 1
    )
    if case == "outdated":
        h = 0.99 * known + 0.14 * fading(rng)
    precoder, receiver = pair(power_allocation=allocation)
    y = heard(rng, h, precoder(x, known, no)[0], no)
    if case == "second cell":
        y += heard(rng, fading(rng) / 4, precoder(data(rng)[1], fading(rng), no)[0], 0)
    z, no_eff = receiver(y, no)
    np.testing.assert_allclose(np.mean(no_eff, (0, 1, 3)) / error_power(z, s), 1, atol=0.2)


def test_a_weak_user_leaves_the_others_their_snr_at_a_real_path_loss():
    rng = np.random.default_rng(0)
    (s, x), h, no = data(rng), 1e-6 * fading(rng), 1e-14
    h[:, 3] /= 10
    errors = {}
    for allocation in "equal_snr", "equal_power":
        precoder, receiver = pair(power_allocation=allocation)
        errors[allocation] = error_power(
            receiver(heard(rng, h, precoder(x, h, no)[0], no), no)[0], s
        )
    # With zero forcing, a quarter of the power has an array gain of 8 - 4 on average.
    assert errors["equal_power"][:3].max() < 1.2 * 0.01 < errors["equal_snr"][:3].min() / 5


def test_a_terminal_undoes_the_mixing_of_its_own_streams():
    rng = np.random.default_rng(0)
    (s, x), known = data(rng), fading(rng, receivers=1)
    precoder, receiver = pair(receivers=1)
    h = 0.8 * known + 0.6 * np.roll(known, 1, 2)
    z, _ = receiver(heard(rng, h, precoder(x, known, 1e-4)[0], 1e-4), 1e-4)
    assert np.median(abs(z - s)) < 0.15


@pytest.mark.system
def test_gains_noise_and_constellations_per_stream_compile_and_reach_their_users():
    rng, bits = np.random.default_rng(0), (2, 4, 6, 4)
    (s, x), h = data(rng, bits), fading(rng)
    precoder, receiver = pair(num_bits_per_symbol=bits, regularization=0)
    no = np.float32([[1e-3, 2e-3, 3e-3, 4e-3]])
    x, gamma, interference = precoder(
        x, h, no, user_gains=[[[1, 2, 1, 1]]], return_interference=True
    )
    y = heard(rng, h, x, 0)
    for z, no_eff in (
        receiver(y, no, gamma, interference),
        tf.function(receiver, jit_compile=True)(y, no),
    ):
        np.testing.assert_allclose(z, s, atol=2e-3)
        np.testing.assert_allclose(no_eff[:, 0, :, 0], gamma[:, 0, :, 0, 5] * no, rtol=1e-3)


def test_one_time_step_serves_a_grid_whose_subcarriers_have_unequal_data():
    rng, mask = np.random.default_rng(0), np.zeros((1, 2, 3, 4), int)
    mask[..., 0, :2] = mask[..., 1, 0] = 1
    pilots = ofdm.PilotPattern(mask, np.complex64([[[1, 0, 1j], [0, 1, 0]]]))
    grid = ofdm.ResourceGrid(3, 4, 30e3, 1, 2, pilot_pattern=pilots)
    thp = vp.THPPrecoder(normalization="block", receiver="shaped", power_allocation="balanced")
    layer = vp.OFDMPrecoder(grid, mimo.StreamManagement(np.ones([2, 1], int), 2), thp)
    x = ofdm.ResourceGridMapper(grid)(reference.symbols(rng, (5, 1, 2, 9)).astype(np.complex64))
    h = reference.complex_normal(rng, 5, 2, 1, 1, 2, 1, 4)
    for pair in zip(*(layer.precode(x, known, 0.1) for known in (h, np.repeat(h, 3, 5)))):
        np.testing.assert_allclose(*pair, atol=1e-10)


def test_the_channel_may_come_as_an_estimator_returns_it():
    rng = np.random.default_rng(0)
    (_, x), h, precoder = data(rng), fading(rng), pair()[0]
    full = np.repeat(h, 14, 5)
    expected = precoder(x, full, 0.01)[0]
    for known in h, ofdm.RemoveNulledSubcarriers(GRID)(full), h[..., GRID.effective_subcarrier_ind]:
        np.testing.assert_allclose(precoder(x, known, 0.01)[0], expected, atol=1e-5)
    with pytest.raises(ValueError, match="1 or 14 symbols and 24 or 32 carriers"):
        precoder(x, h[..., :30], 0.01)
    with pytest.raises(ValueError, match=r"no must be.*got shape \[1, 3\]"):
        precoder(x, h, np.ones([1, 3]))
