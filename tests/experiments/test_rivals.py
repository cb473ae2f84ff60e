"""The linear rivals of the throughput study, against facts from outside their code."""

import itertools

import numpy as np
import pytest

import vp_sionna as vp
from experiments.common import beams
from experiments.common.inputs import complex_normal
from experiments.studies.throughput_report import lead

NO = 0.05
DESIGNS = [beams.rzf, beams.flattened_rzf, beams.wmmse, beams.max_min]


def channels(subcarriers: int, users: int = 3) -> np.ndarray:
    return complex_normal(np.random.default_rng(1), 20, subcarriers, users, 4).astype(complex)


def sinrs(h: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return [drops, users], for receivers that take their mean gain for that of every carrier."""
    effective = h @ w
    mean_gains = np.diagonal(effective, axis1=2, axis2=3).mean(1)
    errors = effective - mean_gains[:, None, :, None] * np.eye(h.shape[2])
    return abs(mean_gains) ** 2 / (NO + np.sum(abs(errors) ** 2, -1).mean(1))


def sum_rate(h: np.ndarray, w: np.ndarray) -> np.ndarray:
    return np.log2(1 + sinrs(h, w)).sum(-1)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("users", [1, 4])
def test_each_rival_sends_a_total_power_of_one(design: beams.Design, users: int) -> None:
    w = design(channels(6, users), NO)
    np.testing.assert_allclose(np.sum(abs(w) ** 2, (2, 3)).mean(1), 1, rtol=1e-9)


def test_flattening_keeps_the_directions_and_mean_powers_and_makes_the_gain_flat() -> None:
    h = channels(6)
    plain, flat = beams.rzf(h, NO), beams.flattened_rzf(h, NO)
    gains = np.diagonal(h @ flat, axis1=2, axis2=3)
    np.testing.assert_allclose(gains / gains[:, :1], 1, rtol=1e-9)
    lengths = np.linalg.norm(flat, axis=2, keepdims=True)
    np.testing.assert_allclose(flat / lengths, plain * 3**0.5, atol=1e-9)
    np.testing.assert_allclose(np.mean(lengths**2, 1), 1 / 3, rtol=1e-9)


@pytest.mark.parametrize("subcarriers", [1, 6])
def test_wmmse_never_lowers_the_sum_rate_and_beats_rzf(subcarriers: int) -> None:
    h = channels(subcarriers, users=4)
    rates = np.array([sum_rate(h, w) for w in itertools.islice(beams.wmmse_steps(h, NO), 40)])
    assert np.diff(rates, axis=0).min() > -1e-9
    of_rzf = sum_rate(h, beams.rzf(h, NO))
    assert np.all(rates[-1] > of_rzf)
    assert sum_rate(h, beams.wmmse(h, NO)).mean() > 1.05 * of_rzf.mean()


def test_wmmse_stays_below_the_sum_capacity() -> None:
    h = channels(1, users=4)
    assert np.all(sum_rate(h, beams.wmmse(h, NO)) < vp.sum_capacity(h[:, 0], NO).numpy())


def test_wmmse_fills_water_over_orthogonal_users() -> None:
    floors = np.array([0.1, 0.3, 2.0])  # The water level is 0.7, so the last user gets nothing.
    h = np.diag(np.sqrt(NO / floors))[None, None]
    w = next(itertools.islice(beams.wmmse_steps(h, NO), 200, None))
    np.testing.assert_allclose(beams.user_powers(w)[0], [0.6, 0.4, 0], atol=1e-4)


def test_max_min_equalises_the_sinrs_above_the_weakest_of_every_other_rival() -> None:
    h = channels(6, users=4)
    equalised = sinrs(h, beams.max_min(h, NO))
    assert np.all(equalised.max(-1) < 1.02 * equalised.min(-1))
    for design in DESIGNS[:-1]:
        assert np.all(equalised.min(-1) > sinrs(h, design(h, NO)).min(-1))


def test_the_lead_is_over_the_linear_precoder_with_the_highest_mean() -> None:
    values = {"RZF": [9, 1], "WMMSE": [8, 8], "THP": [20, 20], "FSE": [10, 10]}
    assert lead({name: np.array(x, float) for name, x in values.items()}) == "+25 ± 0%"
