"""Error rates with their 95% intervals."""

import math
from typing import NamedTuple

from scipy.special import gammaincinv

from vp_sionna.results.tally import Tally

# With fewer effective draws than this behind the mean, the sample variance is not trusted.
MIN_CONTRIBUTORS = 100
# The expected bit errors of a bad channel. At low BER, typical draws weigh a hundred times less,
# and an interval that allows only for those covers under 90% of the time.
_BAD_DRAW_ERRORS = 0.25
# Weighted errors can have so heavy a tail that their mean looks settled long before it is. Their
# variance must then rest on this many draws too, which is the usual test of a variance of the
# variance below 0.1.
_MIN_VARIANCE_CONTRIBUTORS = 10
MAX_WEIGHT = 20
"""Of a draw under importance sampling."""


class Estimate(NamedTuple):
    """An error rate. `value` is NaN where only the upper bound is known."""

    value: float
    low: float
    high: float
    contributors: float = 0.0
    trust: float = 0.0
    """From 1 on, enough draws stand behind the variance for the interval to rest on it."""

    @property
    def rel_error(self) -> float:
        """Half the interval's width, over the value."""
        return (self.high - self.low) / 2 / self.value


def bit_error_rate(tally: Tally, estimator: str) -> Estimate:
    """The BER from expected errors ("analytic" or "weighted") or from counted ones ("count")."""
    if estimator == "count":
        return _rate(tally, tally.bit_errors, tally.bit_errors_sq, tally.bits)
    fourths = tally.expected_errors_4th if estimator == "weighted" else None
    estimate = _rate(tally, tally.expected_errors, tally.expected_errors_sq, tally.bits, fourths)
    least = MIN_CONTRIBUTORS if fourths is None else _MIN_VARIANCE_CONTRIBUTORS
    if tally.bit_errors == 0 and estimate.contributors < least:
        # The channels that decide the BER have not been drawn yet, and the mean is far too low.
        return estimate._replace(value=math.nan, low=0.0)
    return estimate


def block_error_rate(tally: Tally) -> Estimate:
    """The counted BLER."""
    return _rate(tally, tally.block_errors, tally.block_errors_sq, tally.blocks)


def _rate(
    tally: Tally, errors: float, squares: float, trials: int, fourths: float | None = None
) -> Estimate:
    """A gamma interval for a sum of rare, unequal terms, one term per draw.

    The lower limit is a quantile of the gamma law with the sum's mean and variance. The upper
    limit allows for one more term: a typical one but at least a bad channel's, or while few
    draws contribute, a draw that fails entirely. With no errors that makes it 3.69 / draws.

    Weighted terms come with the sum of their `fourths`. The term added is then one of those that
    make up the variance, or a failing draw at the largest weight.
    """
    if tally.invalid_vectors or not tally.draws:
        return Estimate(math.nan, math.nan, math.nan)
    if not squares:
        errors = 0
    contributors = errors**2 / squares if errors else 0.0
    variance = max(squares - errors**2 / tally.draws, 1e-9 * squares)
    trust = contributors / MIN_CONTRIBUTORS
    if fourths is None:
        unseen = max(squares / errors, _BAD_DRAW_ERRORS) if trust >= 1 else trials / tally.draws
    else:
        trust = min(trust, squares**2 / fourths / _MIN_VARIANCE_CONTRIBUTORS) if fourths else 0.0
        unseen = math.sqrt(fourths / squares) if trust >= 1 else MAX_WEIGHT * trials / tally.draws
    high = min(_gamma_quantile(errors + unseen, variance + unseen**2, 0.975) / trials, 1.0)
    if not errors:
        return Estimate(math.nan, 0.0, high)
    low = _gamma_quantile(errors, variance, 0.025) / trials
    return Estimate(errors / trials, low, high, contributors, trust)


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(gammaincinv(mean**2 / variance, probability)) * variance / mean
