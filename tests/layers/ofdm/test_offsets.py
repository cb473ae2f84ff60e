"""Terminals whose phase, frequency or timing is off, and LLRs that claim what they deliver."""

import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:ordering")
SHAPED = {"receiver": "shaped", "power_allocation": "balanced"}
SPACING_HZ = 30e3


class Link:
    """Four streams over a flat Rayleigh channel, with 24 subcarriers around a DC null."""

    def __init__(self, snr_db, bits=4, symbols=(2, 11), antennas=1, batch=30, **options):
        phy.config.seed = 1
        self.rng, self.no, self.bits = np.random.default_rng(0), 10 ** (-snr_db / 10), bits
        self.grid = phy.ofdm.ResourceGrid(
            14, 25, SPACING_HZ, 1, 4, 0, (0, 0), True, "kronecker", list(symbols)
        )
        streams = phy.mimo.StreamManagement(np.ones([4 // antennas, 1], int), 4)
        options = {"num_bits_per_symbol": bits, "normalization": "block", **options}
        precoder = options.pop("kind", vp.THPPrecoder)(ordering="sorted", **options)
        self.send = vp.OFDMPrecoder(self.grid, streams, precoder)
        self.receive = vp.OFDMModuloReceiver(self.grid, streams, precoder)
        self.demap = vp.ModuloDemapper(bits, modulo=precoder.modulo)
        if precoder.receiver == "shaped":
            self.demap = vp.ShapedDemapper(bits)
        self.data = self.rng.integers(2, size=(batch, 1, 4, bits * int(self.grid.num_data_symbols)))
        self.h = reference.complex_normal(self.rng, batch, 4 // antennas, antennas, 1, 4, 1, 1)
        self.noise = reference.complex_normal(self.rng, *self.h.shape[:3], 14, 25)

    def inputs(self):
        s = phy.mapping.Mapper("qam", self.bits)(self.data.astype(np.float32))
        h = self.h.repeat(25, -1).astype(np.complex64)
        return phy.ofdm.ResourceGridMapper(self.grid)(s), h, self.no

    def heard(self, csi_error=0.0, noise_factor=1.0):
        self.sent = self.send.precode(*self.inputs())
        h = self.h + csi_error**0.5 * reference.complex_normal(self.rng, *self.h.shape)
        y = np.einsum("bratm,btmsf->brasf", h[..., 0, 0], self.sent.x)
        return y + (noise_factor * self.no) ** 0.5 * self.noise

    def offsets(self, degrees=0.0, hertz=0.0, seconds=0.0):
        """The factor for offsets up to these, of either sign, for each terminal of each grid."""
        shares = self.rng.uniform(-1, 1, (3, *self.h.shape[:2], 1, 1, 1))
        times, frequencies = np.arange(14)[:, None] / SPACING_HZ, np.arange(25) * SPACING_HZ
        turns = degrees / 360 * shares[0] + hertz * shares[1] * times
        return np.exp(2j * np.pi * (turns + seconds * shares[2] * frequencies))

    def llr(self, y, *known):
        return self.demap(*self.receive(y.astype(np.complex64), self.no, *known)).numpy()

    def ber(self, y):
        return np.mean((self.llr(y) > 0) != self.data)

    def rates(self, llr):
        """The rate that the LLRs claim, and the one that they deliver on the true bits."""
        size = abs(llr.astype(float))
        entropy = np.logaddexp(0, -size) + size * np.exp(-np.logaddexp(0, size))
        cross_entropy = np.logaddexp(0, (1 - 2 * self.data) * llr)
        return [self.bits * (1 - x.mean() / np.log(2)) for x in (entropy, cross_entropy)]


@pytest.mark.parametrize(
    ("snr_db", "hertz", "options"),
    [
        (26, 1500, {}),
        (14, 1500, {"bits": 2, "antennas": 2, **SHAPED}),
        (40, 3000, {"bits": 8, "symbols": (2, 7, 11)}),
        (26, 10_000, {"symbols": (2, 3)}),
        (26, 0, {"symbols": (3,)}),
    ],
)
def test_offsets_cost_less_than_twice_the_errors(snr_db, hertz, options):
    link = Link(snr_db, **options)
    y = link.heard()
    still = link.ber(y)
    assert 0 < still < 0.2
    for limits in (15, 150 * (hertz > 0), 2e-8), (180, hertz, 3e-6):
        assert link.ber(y * link.offsets(*limits)) < 2 * still


def test_a_gain_error_changes_nothing():
    link = Link(26, batch=4)
    y = link.heard() * link.offsets(180, 1000, 1e-6)
    z, no_eff = link.receive(y, link.no)
    louder = link.receive(3 * y, 9 * link.no)
    np.testing.assert_allclose(louder[0], z, atol=1e-6)
    np.testing.assert_allclose(louder[1], no_eff, rtol=1e-6)


def test_a_terminal_whose_antennas_are_swapped_follows_its_offsets():
    link = Link(26, antennas=2)
    y = link.heard()[:, :, ::-1]
    assert link.ber(y * link.offsets(180, 1500, 3e-6)) < 2 * link.ber(y) < 0.1


@pytest.mark.parametrize(
    ("snr_db", "csi_error", "options"),
    [(3, 0, {"bits": 2}), (20, 0, {"symbols": (2, 3)}), (30, 0.003, {})],
)
def test_a_still_link_does_as_well_as_with_a_real_gain(snr_db, csi_error, options):
    link = Link(snr_db, batch=60, **options)
    y = link.heard(csi_error)
    pilots = np.asarray(link.grid.pilot_pattern.pilots)[0]
    kinds = np.asarray(link.grid.build_type_grid())[0, 0]
    gain = np.sum(y[:, :, 0, kinds == 1] * pilots.conj(), -1).real / np.sum(abs(pilots) ** 2, -1)
    z = y[:, None, :, 0][..., kinds == 0] / gain[:, None, :, None]
    expected = np.mean((link.demap(z, 0.1).numpy() > 0) != link.data)
    assert link.ber(y) < 1.02 * expected  # Where a BER falls as 1 / SNR, 0.1 dB is 2.3%.


@pytest.mark.parametrize(
    ("snr_db", "options"),
    [
        (0, {"bits": 2}),
        (10, {"kind": vp.FSEPrecoder}),
        (20, {"bits": 8, "power_allocation": "equal_power"}),
        (10, {"kind": vp.MMSEPrecoder}),
    ],
)
def test_classic_llrs_claim_the_rate_that_they_deliver(snr_db, options):
    link = Link(snr_db, batch=60, **options)
    y = link.heard()
    ideal = link.llr(y, link.sent.gamma, link.sent.user_interference)
    llr = link.llr(y * link.offsets(180, 500))
    claimed, delivered = link.rates(llr)
    assert claimed == pytest.approx(delivered, abs=0.1)
    assert delivered > link.rates(ideal)[1] - 0.15
    sinr_db = [10 * np.log10(np.median(vp.effective_sinr(x, link.bits))) for x in (llr, ideal)]
    assert sinr_db[0] == pytest.approx(sinr_db[1], abs=1)


def test_classic_llrs_allow_for_noise_that_the_receiver_is_not_given():
    link = Link(16, batch=60)
    claimed, delivered = link.rates(link.llr(link.heard(noise_factor=4)))
    assert claimed == pytest.approx(delivered, abs=0.15)


def test_pilots_that_are_set_later_are_used_and_saved():
    link = Link(40, batch=2)
    pattern = link.grid.pilot_pattern
    pattern.pilots = pattern.pilots * (1j ** link.rng.integers(4, size=48)).astype(np.complex64)
    loaded = vp.OFDMModuloReceiver.from_config(link.receive.get_config())
    y = link.heard()
    assert link.ber(y) == 0
    np.testing.assert_array_equal(loaded(y, link.no), link.receive(y, link.no))


def test_pilots_that_a_layer_cannot_follow_never_give_a_plausible_result():
    link = Link(40, batch=2)
    y, pattern = tf.constant(link.heard(), tf.complex64), link.grid.pilot_pattern
    pattern.pilots = variable = tf.Variable(pattern.pilots)
    traced = tf.function(lambda: link.receive(y, link.no)[0])
    assert np.isfinite(traced()).all()
    variable.assign(tf.reverse(variable, [1]))
    assert np.isnan(traced()).all()

    @tf.function(autograph=False)
    def with_own_pilots():
        pattern.pilots = 1j * variable
        return link.receive(y, link.no)

    with pytest.raises(ValueError, match="set the pilots outside"):
        with_own_pilots()
    pattern.pilots = variable[..., :24]
    with pytest.raises(ValueError, match=r"built for \[1, 4, 48\]"):
        link.receive(y, link.no)
    link.grid.pilot_pattern = phy.ofdm.KroneckerPilotPattern(link.grid, [0, 5])
    for call in lambda: link.receive(y, link.no), lambda: link.send(*link.inputs()):
        with pytest.raises(ValueError, match="new mask.*rebuild"):
            call()


def test_per_user_inputs_of_another_shape_are_refused():
    link = Link(20, batch=2)
    (x, h, no), y = link.inputs(), link.heard()
    for shape in (2, 25, 4), (2, 1, 1, 4), (1, 1, 1, 4), (2, 4), (3, 1, 4), (2, 4, 1), ():
        with pytest.raises(ValueError, match=r"user_gains must be .*\[4\] or .*\[2, 1, 4\]"):
            link.send(x, h, no, user_gains=np.ones(shape))
    for shape in (4,), (2, 25, 4), (2, 1, 4), (2, 4, 1, 25), (3, 4):
        for layer, inputs in (link.send, (x, h)), (link.receive, (y,)):
            with pytest.raises(ValueError, match="no must be a scalar"):
                layer(*inputs, np.ones(shape))
    for name in "gamma", "interference":
        for shape in (2, 25, 4), (2, 1, 1, 4, 14, 25), (3, 1, 14, 25):
            with pytest.raises(ValueError, match=f"{name} (must be|.3.)"):
                link.receive(y, no, **{name: np.ones(shape)})
