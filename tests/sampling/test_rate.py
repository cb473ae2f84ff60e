import numpy as np
import pytest
from scipy import integrate, stats

import vp_sionna as vp
from tests import reference
from tests.helpers import agrees, drawn, small_sweep

RATE = {"rate": True, "rel_error": 0, "max_vectors": 40_000, "batch_size": 10_000}
AWGN = {"channels": vp.load_channels(np.array([[1 + 0j]]), "user,antenna"), "num_users": 1}


def qpsk_capacity(snr):
    """Each axis is a binary channel whose LLR is N(2 snr, 4 snr)."""
    llr = stats.norm(2 * snr, 2 * snr**0.5)
    return 2 - 2 * llr.expect(lambda x: np.logaddexp(0, -x)) / np.log(2)


def test_qpsk_in_gaussian_noise_has_its_known_rate(tmp_path):
    assert qpsk_capacity(10**0.0187) == pytest.approx(1, abs=1e-3)  # Rate 1/2 needs 0.187 dB.
    options = AWGN | RATE | {"max_vectors": 1_000_000, "out": tmp_path / "r.csv"}
    results = small_sweep(["zf", "mmse"], [-10, 0, 8], **options)
    for row in results.rows:
        assert agrees(row, qpsk_capacity(10 ** (row.snr_db / 10)), "rate")
        assert row.rate_high - row.rate_low < 0.006
    assert vp.Results.load(tmp_path / "r.csv") == results
    figure = results.plot(metric="rate")
    assert figure.axes[0].get_yscale() == "linear"
    assert drawn(figure)[0][1] == list(results.curve("zf")["rate"])


def test_intervals_cover_the_rate_of_rayleigh_fading():
    truth = integrate.fixed_quad(np.vectorize(lambda u: qpsk_capacity(-np.log(u))), 0, 1, n=20)[0]
    rows = [
        small_sweep("zf", 0, num_users=1, rate=True, seed=seed, max_vectors=500).rows[0]
        for seed in range(100)
    ]
    assert np.mean([row.rate_low <= truth <= row.rate_high for row in rows]) >= 0.9


class AsWritten(vp.FSEPrecoder):
    def call(self, s, h, no):
        return super().call(s, h, no)


@pytest.mark.parametrize(
    ("kind", "bits", "options"),
    [
        (vp.MMSEPrecoder, 4, {"precision": "double"}),
        (vp.FSEPrecoder, [2, 6], {"power_allocation": "equal_power", "normalization": "block"}),
        (AsWritten, 4, {}),
    ],
)
def test_the_rate_is_that_of_the_public_layers_llrs(kind, bits, options):
    count, no, rng = 20_000, 0.06, np.random.default_rng(3)
    precoder = kind(num_bits_per_symbol=bits, csi_error_variance=0.02, **options)
    sent_bits = rng.integers(2, size=(count, 2, np.broadcast_to(bits, 2).sum()))
    h, error = (reference.link(count, 2, seed=seed)[1][:, None] for seed in (1, 2))
    sent = precoder.precode(vp.QAMMapper(bits)(sent_bits), h + 0.02**0.5 * error, no)
    y = vp.FlatChannel(seed=1)(sent.x, h, no)
    receiver = vp.ModuloReceiver(bits, modulo=precoder.modulo)
    demapper = vp.ModuloDemapper(bits, modulo=precoder.modulo)
    llr = demapper(*receiver(y, sent.gamma, no, sent.user_interference)).numpy()
    rates = (1 - np.logaddexp(0, (1 - 2 * sent_bits) * llr) / np.log(2)).sum((1, 2)) / 4
    link = {"zeta_db": -10 * np.log10(0.02), "block_length": 2}
    (row,) = small_sweep(precoder, -10 * np.log10(no), **link, **RATE).rows
    assert row.rate == pytest.approx(rates.mean(), abs=3.5 * rates.std() * (2 / count) ** 0.5)


def test_measuring_the_rate_changes_no_error_count_and_an_invalid_point_has_none():
    with_rate, without = (small_sweep(rate=rate).rows[0] for rate in (True, False))
    assert (with_rate.ber, with_rate.bit_errors) == (without.ber, without.bit_errors)
    assert without.rate is None
    singular = vp.load_channels(np.ones((2, 2), complex), "user,antenna")
    with pytest.warns(RuntimeWarning, match="no finite result"):
        assert small_sweep("zf", 0, channels=singular, rate=True).rows[0].rate is None
    with pytest.raises(ValueError, match="sweep it with --rate"):
        vp.Results([without]).plot(metric="rate")
    with pytest.raises(ValueError, match="bits that a model returns"):
        vp.sweep(lambda batch_size, no: None, 0, rate=True)


@pytest.mark.system
def test_an_ldpc_code_starts_to_work_shortly_after_the_rate_reaches_its_own():
    precoder = vp.FSEPrecoder()
    limit, *_ = small_sweep(precoder, range(10), **RATE).required_snr("fse:T=3,p=2", rate=1)
    model = vp.CodedDownlinkModel(precoder, 2, 2, k=2000, n=4000)
    options = {"rel_error": 0, "max_vectors": 40_000, "batch_size": 20, "progress": False}
    below, above = vp.sweep(model, [limit - 0.3, limit + 2], **options).rows
    assert below.bler > 0.9 and above.block_errors <= 4
