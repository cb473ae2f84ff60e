"""Error rates and the information rate, with their 95% intervals."""

import math
from typing import NamedTuple

from scipy.special import gammaincinv

from vp_sionna.results.tally import Tally

# With fewer effective draws than this behind the mean, the sample variance is not trusted.
MIN_CONTRIBUTORS = 100
# The expected bit errors of a bad channel. At low BER, typical draws weigh a hundred times less,
# and an interval that allows only for those covers under 90% of the time.
_BAD_DRAW_ERRORS = 0.25
# Weighted errors are never counted, so this many effective draws are asked of a mean that is shown.
_MIN_WEIGHTED_CONTRIBUTORS = 10
MAX_WEIGHT = 20
"""Of a draw under importance sampling."""


class Estimate(NamedTuple):
    """An error rate. `value` is NaN where only the upper bound is known."""

    value: float
    low: float
    high: float
    contributors: float = 0.0

    @property
    def rel_error(self) -> float:
        """Half the interval's width, over the value."""
        return (self.high - self.low) / 2 / self.value


def bit_error_rate(tally: Tally, estimator: str, floor_weight: float = 0.0) -> Estimate:
    """The BER from expected errors ("analytic" or "weighted") or from counted ones ("count").

    `floor_weight` is the weight of a nearly singular channel, for a search that can fail on one.
    """
    if estimator == "count":
        return _rate(tally, tally.bit_errors, tally.bit_errors_sq, tally.bits)
    fourths = tally.expected_errors_4th if estimator == "weighted" else None
    sums = tally.expected_errors, tally.expected_errors_sq
    estimate = _rate(tally, *sums, tally.bits, fourths, floor_weight)
    least = MIN_CONTRIBUTORS if fourths is None else _MIN_WEIGHTED_CONTRIBUTORS
    if tally.bit_errors == 0 and estimate.contributors < least:
        # The channels that decide the BER have not been drawn yet, and the mean is far too low.
        return estimate._replace(value=math.nan, low=0.0)
    return estimate


def block_error_rate(tally: Tally) -> Estimate:
    """The counted BLER."""
    return _rate(tally, tally.block_errors, tally.block_errors_sq, tally.blocks)


def information_rate(tally: Tally) -> Estimate:
    """The bits per user and channel use that bit-wise decoding of the LLRs achieves."""
    lost = _rate(tally, tally.lost_bits, tally.lost_bits_sq, tally.bits)
    if math.isnan(lost.high):
        return lost
    shares = tally.lost_bits / tally.bits, lost.high, lost.low
    bits_per_symbol = tally.bits / tally.vectors / (tally.blocks / tally.draws)
    value, low, high = (bits_per_symbol * max(1 - share, 0.0) for share in shares)
    return Estimate(value, min(low, value), max(high, value))


def _rate(
    tally: Tally,
    errors: float,
    squares: float,
    trials: int,
    fourths: float | None = None,
    floor_weight: float = 0.0,
) -> Estimate:
    """A gamma interval for a sum of rare, unequal terms, one term per draw.

    The lower limit is a quantile of the gamma law with the sum's mean and variance. The upper
    limit allows for one more term: a typical one but at least a bad channel's, or while few
    draws contribute, a draw that fails entirely. With no errors that makes it 3.69 / draws.

    Weighted terms come with the sum of their `fourths`. The term added is then one of those that
    make up the variance but at least a bad channel's at `floor_weight`, or a failing draw at the
    largest weight.
    """
    if tally.invalid_vectors or not tally.draws:
        return Estimate(math.nan, math.nan, math.nan)
    if not squares:
        errors = 0
    contributors = errors**2 / squares if errors else 0.0
    variance = max(squares - errors**2 / tally.draws, 1e-9 * squares)
    if contributors < MIN_CONTRIBUTORS:
        unseen = trials / tally.draws * (1 if fourths is None else MAX_WEIGHT)
    elif fourths is None:
        unseen = max(squares / errors, _BAD_DRAW_ERRORS)
    else:
        unseen = max(math.sqrt(fourths / squares), floor_weight * _BAD_DRAW_ERRORS)
    high = min(_gamma_quantile(errors + unseen, variance + unseen**2, 0.975) / trials, 1.0)
    if not errors:
        return Estimate(math.nan, 0.0, high)
    low = _gamma_quantile(errors, variance, 0.025) / trials
    return Estimate(errors / trials, low, high, contributors)


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(gammaincinv(mean**2 / variance, probability)) * variance / mean
