"""Streams that share their pilots' elements, and feedback with an unknown phase on each subband."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from sionna import phy

import vp_sionna as vp
from tests import pilot_patterns, reference
from vp_sionna.receiving.despreading import Pilots
from vp_sionna.receiving.subbands import Subbands

pytestmark = pytest.mark.filterwarnings("ignore:ordering")
system = pytest.mark.system
SPACING_HZ = 30e3


class Link:
    """Four streams of 16-QAM on Rayleigh fading. The first two users may be close together."""

    def __init__(self, pattern, receiver, closeness=0.0, taps=1, antennas=1, batch=30, **grid):
        phy.config.seed = 1
        self.rng, self.no, self.antennas = np.random.default_rng(0), 0.005, antennas
        carriers = grid.pop("carriers", 24)
        self.grid = pilot_patterns.resource_grid(pattern, 4, carriers, self.rng, **grid)
        self.streams = phy.mimo.StreamManagement(np.ones([4 // antennas, 1], int), 4)
        self.precoder = vp.THPPrecoder(
            num_bits_per_symbol=4, ordering="sorted", normalization="block", receiver=receiver
        )
        self.bits = self.rng.integers(2, size=(batch, 1, 4, 4 * int(self.grid.num_data_symbols)))
        response = reference.complex_normal(self.rng, batch, 4, 4, taps) / np.sqrt(taps)
        self.h = np.fft.fft(response, 64)[..., :carriers]
        self.h[:, 1] = closeness * self.h[:, 0] + np.sqrt(1 - closeness**2) * self.h[:, 1]

    def heard(self, known_phases=0.0, is_noisy=True, csi_error=0.0):
        """y [batch, streams, symbols, carriers], if each user's feedback is off by these phases."""
        x = phy.ofdm.ResourceGridMapper(self.grid)(vp.QAMMapper(4)(self.bits.astype("f")))
        known = self.h * np.exp(1j * known_phases) + csi_error
        known = self.by_terminal(known)[:, :, :, None, :, None]
        sent, self.gamma = vp.OFDMPrecoder(self.grid, self.streams, self.precoder)(
            x, known, self.no
        )
        y = np.einsum("bumf,bmsf->busf", self.h, sent[:, 0])
        noise = reference.complex_normal(np.random.default_rng(1), *y.shape)
        return y + is_noisy * np.sqrt(self.no) * noise

    def by_terminal(self, x):
        return x.reshape(len(x), -1, self.antennas, *x.shape[2:]).astype(np.complex64)

    def receiver(self, **options):
        return vp.OFDMModuloReceiver(self.grid, self.streams, self.precoder, **options)

    def stream_bers(self, z):
        decided = vp.ModuloDemapper(4, hard_out=True)(z, 1.0).numpy()
        return np.mean(decided.reshape(self.bits.shape) != self.bits, -1)

    def ber(self, y, **options):
        return self.stream_bers(self.receiver(**options)(self.by_terminal(y), self.no)[0]).mean()

    def offsets(self, hertz, seconds):
        """The factor for offsets of this size and either sign, and any phase, for each terminal."""
        shape = len(self.h), 4 // self.antennas, 1, 1
        signs = self.rng.choice([-1, 1], (2, *shape))
        symbols, carriers = np.indices([14, self.h.shape[-1]])
        turns = signs[0] * hertz * symbols / SPACING_HZ + signs[1] * seconds * carriers * SPACING_HZ
        return np.exp(2j * np.pi * (turns + self.rng.random(shape))).repeat(self.antennas, 1)

    def subband_phases(self, size):
        carriers = self.h.shape[-1]
        phases = self.rng.uniform(-np.pi, np.pi, (len(self.h), 4, 1, carriers))
        return phases[..., np.arange(carriers) // size]


@pytest.mark.parametrize("receiver", ["classic", "shaped"])
@pytest.mark.parametrize(
    ("pattern", "closeness", "taps"),
    [
        *((name, 0.9, 1) for name in ("type 1", "double type 2")),
        ("cyclic shifts", 0.9, 3),
        *(pytest.param(name, 0.0, 3, marks=system) for name in pilot_patterns.SHARED),
        *(pytest.param(name, 0.9, 1, marks=system) for name in ("type 2", "time cover")),
    ],
)
def test_a_still_link_does_as_well_as_least_squares(pattern, closeness, taps, receiver):
    link = Link(pattern, receiver, closeness, taps, batch=100)
    y = link.heard()
    ours = link.stream_bers(link.receiver()(link.by_terminal(y), link.no)[0])
    expected = link.stream_bers(pilot_patterns.least_squares(y, link.grid))
    assert 0 < ours.mean() < 1.1 * expected.mean()
    assert np.max(ours - expected) < 0.1  # No stream is lost.


@pytest.mark.parametrize("pattern", ["kronecker", pytest.param("type 1", marks=system)])
def test_the_gain_is_tracked_through_a_filter_but_not_through_a_csi_error(pattern):
    def over_least_squares(y):
        return link.ber(y) / link.stream_bers(pilot_patterns.least_squares(y, link.grid)).mean()

    link = Link(pattern, "shaped", taps=4, carriers=48)
    error = 0.1 * reference.complex_normal(link.rng, *link.h.shape)
    assert over_least_squares(link.heard(csi_error=error)) < 1.1
    assert over_least_squares(link.heard() * (1 + 0.3 * np.sin(np.arange(48) / 8))) < 0.3


@pytest.mark.parametrize("pattern", ["type 1", "cyclic shifts"])
def test_shared_pilots_of_a_shaped_link_arrive_with_the_gain_of_the_data(pattern):
    link = Link(pattern, "shaped", closeness=0.9)
    z = link.heard(is_noisy=False) * np.sqrt(link.gamma[:, 0])
    pattern = link.grid.pilot_pattern
    heard, pilots = z[..., np.asarray(pattern.mask)[0, 0] > 0], np.asarray(pattern.pilots)[0]
    gains = np.sum(heard * pilots.conj(), -1) / np.sum(abs(pilots) ** 2, -1)
    np.testing.assert_allclose(gains, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("pattern", "hertz", "seconds", "options"),
    [
        ("type 1", 1667, 4.17e-6, {}),
        ("staggered", 1667, 1.39e-6, {"carriers": 48}),
        pytest.param("type 2", 1667, 2.78e-6, {}, marks=system),
        pytest.param("double type 1", 1875, 4.17e-6, {}, marks=system),
        pytest.param("cyclic shifts", 1667, 4.17e-6, {"antennas": 2}, marks=system),
        pytest.param("time cover", 0, 8.33e-6, {"symbols": (2, 3)}, marks=system),
    ],
)
def test_offsets_within_the_manual_s_limits_are_followed(pattern, hertz, seconds, options):
    link = Link(pattern, "classic", closeness=0.9, **options)
    y = link.heard()
    assert link.ber(y * link.offsets(0.8 * hertz, 0.8 * seconds)) < 1.25 * link.ber(y) < 0.05


@pytest.mark.parametrize(
    ("pattern", "receiver", "size", "options"),
    [
        ("kronecker", "classic", 12, {}),
        ("type 1", "classic", 12, {"carriers": 48, "taps": 3, "closeness": 0.9}),
        ("type 1", "shaped", 24, {"carriers": 60, "taps": 3}),
        pytest.param("type 2", "classic", 12, {"antennas": 2}, marks=system),
        pytest.param("frequency cover", "shaped", 10, {"carriers": 28}, marks=system),
    ],
)
def test_an_unknown_phase_on_each_subband_costs_little(pattern, receiver, size, options):
    link = Link(pattern, receiver, **options)
    with_exact_feedback, y = link.ber(link.heard()), link.heard(link.subband_phases(size))
    assert link.ber(y) > 3 * with_exact_feedback
    for received in y, y * link.offsets(1000, 2e-6):
        assert link.ber(received, subband_size=size) < 1.5 * with_exact_feedback


@pytest.mark.parametrize("receiver", ["classic", "shaped"])
def test_each_subband_has_its_own_gain_and_counts_only_used_subcarriers(receiver):
    grid = phy.ofdm.ResourceGrid(4, 24, SPACING_HZ, 1, 2, 0, (2, 1), True, "kronecker", [1])
    streams = phy.mimo.StreamManagement(np.ones([2, 1], int), 2)
    thp = vp.THPPrecoder(normalization="block", receiver=receiver)
    rng = np.random.default_rng(0)
    s = reference.symbols(rng, (3, 1, 2, 60)).astype(np.complex64)
    gains = np.zeros([3, 2, 1, 1, 24], np.complex64)
    by_subband = reference.complex_normal(rng, 3, 2, 1, 1, 4)
    gains[..., grid.effective_subcarrier_ind] = by_subband[..., np.arange(20) // 6]
    y = gains * phy.ofdm.ResourceGridMapper(grid)(s).numpy().swapaxes(1, 2)
    layer = vp.OFDMModuloReceiver(grid, streams, thp, subband_size=6)
    loaded = vp.OFDMModuloReceiver.from_config(layer.get_config())
    np.testing.assert_allclose(loaded(y, 1e-8)[0], s, atol=1e-3)


@system
def test_subbands_compile_for_any_batch_size():
    link = Link("type 1", "shaped", batch=4, carriers=36)
    y = link.by_terminal(link.heard(link.subband_phases(24)) * link.offsets(1000, 2e-6))
    layer, spec = link.receiver(subband_size=24), tf.TensorSpec([None, *y.shape[1:]], y.dtype)
    compiled = tf.function(lambda y: layer(y, link.no), [spec], jit_compile=True)
    for ours, eager in zip(compiled(y), layer(y, link.no)):
        np.testing.assert_allclose(ours, eager, rtol=1e-3, atol=1e-3)


def test_a_subband_size_that_cannot_work_is_refused():
    link = Link("kronecker", "classic", batch=1)
    for size, where in (3, "stream 0 .* subband 3"), (22, "stream 0 .* subband 1"):
        with pytest.raises(ValueError, match=f"subband_size={size} leaves {where}"):
            link.receiver(subband_size=size)
    for size in 0, 2.5, True, "12":
        with pytest.raises(ValueError, match="subband_size must be"):
            link.receiver(subband_size=size)
    layer = link.receiver()
    layer.subband_size = 2
    with pytest.raises(ValueError, match="subband_size=2 leaves"):
        layer(np.ones([1, 4, 1, 14, 24], np.complex64), 0.1)


@given(
    st.sampled_from(["frequency cover", "time cover", "cyclic shifts"]),
    st.integers(1, 6),
    st.integers(6, 20),
)
def test_each_group_of_pilots_shows_its_path_s_gain_without_crosstalk(name, users, size):
    rng = np.random.default_rng(size)
    u, n, k = np.indices([users, 2, 2 * size])
    values = pilot_patterns.CODES[name](u, users, n, k) * np.exp(6j * rng.random(k.shape[1:]))
    values = values.reshape(users, -1)
    places = np.indices([3, 2 * size]).reshape(2, 3, -1)
    subbands = Subbands.of(places[:, 2], places[:, :2].reshape(2, -1), size)
    pilots = Pilots.of(values[None], subbands)
    gains = reference.complex_normal(rng, users, users, 2)
    heard = np.einsum("asp,sp->ap", gains[..., k[0].ravel() // size], values)
    sums = pilots.despread(tf.constant(heard[None, None])).numpy()
    np.testing.assert_allclose(sums[0], gains.reshape(-1, 1) * pilots.energy, atol=1e-9)
    # A group is no wider than its code, so that offsets can be followed.
    num_groups = np.count_nonzero(pilots.energy, -1)
    assert num_groups.min() >= size // pilot_patterns.code_length(name, users)
