"""The shaped receiver and the capacity in sweeps and models."""

import numpy as np
import pytest
from scipy import special
from sionna import phy

import vp_sionna as vp
from tests import reference
from tests.helpers import agrees, legend, small_sweep

SHAPED = "normalization=block,receiver=shaped"


@pytest.fixture(scope="module")
def rates():
    names = {"MMSE": f"mmse:{SHAPED}", "FSE": f"fse:{SHAPED}"}
    options = {"num_users": 4, "block_length": 64, "rel_error": 0, "max_vectors": 32_000}
    return small_sweep(names, range(-6, 16, 3), measure=["rate", "capacity"], **options)


def test_fse_keeps_the_rate_of_unbiased_mmse_and_both_stay_under_the_capacity(rates):
    mmse, fse = rates.curve("MMSE"), rates.curve("FSE")
    assert min(fse["rate"] / mmse["rate"]) > 0.99
    assert max(fse["rate"] / mmse["rate"]) > 1.07
    assert np.all(fse["rate_high"] < fse["capacity_low"])


def test_a_rate_plot_has_the_capacity_once_and_a_file_keeps_it(rates, tmp_path):
    figure = rates.plot(metric="rate")
    assert legend(figure) == ["MMSE", "FSE", "sum capacity per user"]
    np.testing.assert_array_equal(
        figure.axes[0].lines[-1].get_ydata(), rates.curve("FSE")["capacity"]
    )
    rates.save(tmp_path / "rates.csv")
    assert vp.Results.load(tmp_path / "rates.csv") == rates


def test_one_user_has_the_ergodic_capacity_and_each_link_its_own_bound():
    options = {"num_users": 1, "num_antennas": [1, 2], "max_vectors": 2000, "rel_error": 0}
    results = small_sweep("mmse", [10], measure=["capacity", "rate"], **options)
    assert agrees(results.rows[0], np.exp(0.1) * special.exp1(0.1) / np.log(2), "capacity")
    assert legend(results.plot(metric="rate", x="snr_db"))[2:] == [
        "sum capacity per user, 1 antenna",
        "sum capacity per user, 2 antennas",
    ]
    assert len(legend(results.plot(metric="rate", x="antennas"))) == 2


def test_unbiased_mmse_has_the_rate_of_a_receiver_that_knows_its_gain():
    rng, points = np.random.default_rng(0), np.array([-3, -1, 1, 3]) / 10**0.5
    h = reference.complex_normal(rng, 20_000, 4, 4)
    w = np.linalg.solve(h @ h.conj().swapaxes(1, 2) + 4 * np.eye(4), h).conj().swapaxes(1, 2)
    e, gamma = h @ w, np.sum(abs(w) ** 2, (1, 2))[:, None]
    gain, cells = np.einsum("buu->bu", e).real, rng.integers(4, size=(2, 20_000, 4))
    z = reference.received(e, points[cells[0]] + 1j * points[cells[1]]).real
    z += np.sqrt(gamma / 2) * rng.normal(size=z.shape)
    rest = gamma + np.sum(abs(e) ** 2, -1) - gain**2
    chances = special.softmax(
        -((z[..., None] - gain[..., None] * points) ** 2) / rest[..., None], -1
    )
    same = [bit == bit[cells[0], None] for bit in np.array([[0, 0, 1, 1], [0, 1, 1, 0]])]
    expected = 2 * sum(1 + np.log2(np.sum(chances * x, -1)).mean() for x in same)
    options = {"num_users": 4, "num_bits_per_symbol": 4, "block_length": 8, "max_vectors": 40_000}
    (row,) = small_sweep(f"mmse:{SHAPED}", 0, rate=True, rel_error=0, **options).rows
    assert row.rate == pytest.approx(expected, abs=0.02) and expected > 0.64


def test_the_model_and_importance_sampling_have_the_sweep_s_ber_under_csi_error():
    thp = vp.THPPrecoder(normalization="block", receiver="shaped")
    link = {"block_length": 8, "zeta_db": 6, "num_users": 2}
    options = {"rel_error": 0, "max_vectors": 100_000, "batch_size": 2500}
    (row,) = small_sweep(thp, 20, **link, **options).rows
    model = vp.DownlinkModel(thp, num_antennas=2, **link)
    for other in (
        vp.sweep(model, 20, progress=False, **options),
        small_sweep(thp, 20, sampling="importance", **link, **options),
    ):
        assert other.rows[0].ber == pytest.approx(row.ber, rel=0.04)


@pytest.mark.system
def test_the_coded_model_gains_from_it_at_a_low_snr():
    def block_errors(receiver):
        phy.config.seed = 1
        thp = vp.THPPrecoder(num_bits_per_symbol=4, normalization="block", receiver=receiver)
        model = vp.CodedDownlinkModel(thp, k=128, n=640, block_length=16)
        return np.any(np.not_equal(*model(40, -1.0)), -1).mean()

    assert block_errors("shaped") < block_errors("classic") / 2
