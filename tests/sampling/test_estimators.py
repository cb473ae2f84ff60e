import math

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from sionna.phy.mapping import qam as sionna_qam

from vp_sionna.results.intervals import StopRule, bit_error_rate
from vp_sionna.sampling.estimators import counted_errors, expected_errors
from vp_sionna.spec.measures import ErrorCounts
from vp_sionna.spec.qam import Qam


def distances(bits):
    """Hamming distances between the real-axis labels of Sionna's amplitudes."""
    points = sionna_qam(bits).real
    labels = (np.arange(len(points))[:, None] >> np.arange(bits)[::-2]) & 1
    labels = labels[np.unique(points.round(5), return_index=True)[1]]
    return (labels[:, None] != labels).sum(-1)


@pytest.mark.parametrize("modulo", [True, False])
@pytest.mark.parametrize("bits", [2, 4, 6, 10])
def test_errors_match_a_sum_over_all_decision_cells(bits, modulo):
    rng, size = np.random.default_rng(0), 2 ** (bits // 2)
    sent = rng.integers(size, size=400)
    deviation = np.exp(rng.uniform(np.log(0.04), np.log(2 * size), 400))
    position = sent + 0.5 + rng.normal(size=400) * rng.choice([0.05, 1.0], 400)
    position += modulo * size * rng.integers(-2, 3, 400)
    cells = np.arange(-30 * size, 30 * size)
    wrong = distances(bits)[sent][:, cells % size if modulo else np.clip(cells, 0, size - 1)]
    near = np.abs(cells + 0.5 - position[:, None]) - 0.5
    chances = stats.norm.sf(near / deviation[:, None]) - stats.norm.sf(
        (near + 1) / deviation[:, None]
    )

    position, deviation, sent = (tf.constant(x, tf.float64) for x in (position, deviation, sent))
    expected = expected_errors(position, deviation, sent, Qam(bits), modulo)
    np.testing.assert_allclose(expected, (wrong * chances).sum(1), rtol=1e-6)
    counted = counted_errors(position, sent, Qam(bits), modulo)
    np.testing.assert_array_equal(counted, wrong[near < 0])


def tally_of(errors, bits_per_draw=8):
    total, squares = errors.sum(), (errors**2).sum()
    return ErrorCounts(len(errors), len(errors), len(errors) * bits_per_draw)._replace(
        bit_errors=total, bit_errors_sq=squares
    )


def test_no_errors_give_an_upper_bound_and_no_ber():
    estimate = bit_error_rate(tally_of(np.zeros(1000, int)), "count")
    assert math.isnan(estimate.value) and estimate.low == 0
    assert estimate.high == pytest.approx(-math.log(0.025) / 1000)


def test_whole_draws_that_fail_give_the_exact_poisson_interval():
    estimate = bit_error_rate(tally_of(np.repeat([8, 0], [5, 10**6 - 5])), "count")
    garwood = stats.chi2.ppf([0.025, 0.975], [10, 12]) / 2e6
    np.testing.assert_allclose([estimate.low, estimate.high], garwood, rtol=1e-4)


def test_bits_that_fail_together_widen_the_interval():
    apart, together = (
        bit_error_rate(
            tally_of(np.repeat([size, 0], [3200 // size, 10**6 - 3200 // size])), "count"
        )
        for size in (1, 8)
    )
    assert together.value == apart.value
    assert together.rel_error / apart.rel_error == pytest.approx(8**0.5, rel=0.02)


def test_weighted_errors_do_not_look_settled_while_a_floor_could_hide_behind_them():
    terms = 1e-6 * np.arange(1, 50_000) ** -0.2
    sums = {
        f"expected_errors{end}": np.sum(terms**n) for end, n in [("", 1), ("_sq", 2), ("_4th", 4)]
    }
    tally = ErrorCounts(10**5, 10**5, 8 * 10**5, **sums)
    assert StopRule("weighted", 0.1, 10**9).verdict(tally) == "precision"
    assert StopRule("weighted", 0.1, 10**9, floor_weight=0.1).verdict(tally) == "unfinished"
    with_one_failure = (terms.sum() + 0.1 * 0.5) / tally.bits
    assert bit_error_rate(tally, "weighted", 0.1).high > with_one_failure


def test_a_mean_that_few_draws_carry_neither_stops_nor_shows():
    tally = ErrorCounts(10**4, 10**4, 8 * 10**4, expected_errors=1e-9, expected_errors_sq=1e-19)
    assert StopRule("analytic", 1.0, 10**9).verdict(tally) == "unfinished"
    estimate = bit_error_rate(tally, "analytic")
    assert math.isnan(estimate.value) and estimate.high > 3.6e-4
