"""The measures' values and 95% intervals, and the rule that stops a point."""

import math
from typing import NamedTuple

from scipy.special import gammaincinv

from vp_sionna.spec.measures import MEASURES, ErrorCounts

# With fewer effective draws than this behind the mean, the sample variance is not trusted.
MIN_EFFECTIVE_DRAWS = 100
# The expected bit errors of a bad channel. At low BER, typical draws weigh a hundred times less,
# and an interval that allows only for those covers under 90% of the time.
_BAD_DRAW_ERRORS = 0.25
# Weighted errors are never counted, so this many effective draws are asked of a mean that is shown.
_MIN_WEIGHTED_DRAWS = 10
TAIL = 0.025
MAX_WEIGHT = 20
"""The largest weight of a draw under importance sampling."""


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


def bit_error_rate(
    counts: ErrorCounts, method: str, floor_weight: float = 0.0, tail: float = TAIL
) -> Estimate:
    """Return the BER from expected errors ("analytic" or "weighted") or from counted ones
    ("count").

    `floor_weight` is the weight of a nearly singular channel, for a search that can fail on one.
    The true value lies beyond each limit with a chance of `tail`.
    """
    if method == "count":
        return estimate_of("counted_ber", counts, tail=tail)
    fourths = counts.expected_errors_4th if method == "weighted" else None
    sums = counts.expected_errors, counts.expected_errors_sq
    estimate = _rate(counts, *sums, counts.bits, fourths, floor_weight, tail=tail)
    least = MIN_EFFECTIVE_DRAWS if fourths is None else _MIN_WEIGHTED_DRAWS
    if counts.bit_errors == 0 and estimate.contributors < least and not math.isnan(estimate.high):
        # The channels that decide the BER have not been drawn yet, and the mean is far too low.
        return estimate._replace(value=math.nan, low=0.0)
    return estimate


def estimate_of(
    name: str, counts: ErrorCounts, sampling: str = "plain", tail: float = TAIL
) -> Estimate:
    """Return the measure of that name, from plain draws: all, or those among the weighted ones."""
    measure = MEASURES[name]
    if sampling != "plain" and counts.draws:
        vectors = counts.vectors // counts.draws * counts.plain_draws
        counts = counts._replace(draws=counts.plain_draws, vectors=vectors)
    total, squares = getattr(counts, measure.sum), getattr(counts, f"{measure.sum}_sq")
    trials = measure.trials(counts) if counts.draws else 0
    share = _rate(counts, total, squares, trials, most=measure.most, tail=tail)
    is_fixed = counts.draws >= MIN_EFFECTIVE_DRAWS and math.isclose(
        total**2, squares * counts.draws
    )
    if measure.is_cost and is_fixed and not counts.invalid_vectors:  # Such as FSE's nodes.
        return Estimate(*[total / trials] * 3)
    if measure.value is None or math.isnan(share.high):
        return share
    values = [measure.value(x, counts) for x in (total / trials, share.low, share.high)]
    return Estimate(values[0], min(values), max(values))


def _rate(
    counts: ErrorCounts,
    errors: float,
    squares: float,
    trials: float,
    fourths: float | None = None,
    floor_weight: float = 0.0,
    most: float = 1.0,
    tail: float = TAIL,
) -> Estimate:
    """Return a gamma interval for a sum of rare, unequal terms, one term per draw.

    The lower limit is a quantile of the gamma distribution with the sum's mean and variance. The
    upper limit allows for one more term. That term is a typical one, but at least a bad channel's.
    While few draws contribute, it is a draw that fails entirely, so a run without errors has the
    upper limit 3.69 / draws.

    Weighted terms come with the sum of their `fourths`. The term added is then one of those that
    make up the variance but at least a bad channel's at `floor_weight`, or a failing draw at the
    largest weight.
    """
    if counts.invalid_vectors or not counts.draws:
        return Estimate(math.nan, math.nan, math.nan)
    if not squares:
        errors = 0
    contributors = errors**2 / squares if errors else 0.0
    variance = max(squares - errors**2 / counts.draws, 1e-9 * squares)
    if most == math.inf and errors:  # No draw can "fail entirely".
        unseen = squares / errors
    elif contributors < MIN_EFFECTIVE_DRAWS:
        unseen = trials / counts.draws * (1 if fourths is None else MAX_WEIGHT)
    elif fourths is None:
        unseen = max(squares / errors, _BAD_DRAW_ERRORS)
    else:
        unseen = max(math.sqrt(fourths / squares), floor_weight * _BAD_DRAW_ERRORS)
    high = min(_gamma_quantile(errors + unseen, variance + unseen**2, 1 - tail) / trials, most)
    if not errors:
        return Estimate(math.nan, 0.0, high)
    low = _gamma_quantile(errors, variance, tail) / trials
    return Estimate(errors / trials, low, high, contributors)


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(gammaincinv(mean**2 / variance, probability)) * variance / mean


UNFINISHED = "unfinished"


class StopRule(NamedTuple):
    """A function of the counts alone, so a resumed point stops where an unbroken one would."""

    method: str
    rel_error: float
    max_vectors: int
    floor_weight: float = 0.0

    def verdict(self, counts: ErrorCounts, progress: float | None = None) -> str:
        """Return one of "invalid", "precision", "budget" and "unfinished".

        `progress` may be known.
        """
        if counts.invalid_vectors:
            return "invalid"
        if (self.progress(counts) if progress is None else progress) >= 1:
            return "precision"
        return "budget" if counts.vectors >= self.max_vectors else UNFINISHED

    def least_draws(self, counts: ErrorCounts) -> float:
        """Return a cautious guess at all the draws that the target precision needs."""
        if not self.rel_error:
            return math.inf
        contributors = bit_error_rate(counts, self.method, self.floor_weight).contributors
        if contributors >= MIN_EFFECTIVE_DRAWS:
            return counts.draws / self.progress(counts)
        # So few are a noisy count, so take a number that they are unlikely to exceed.
        most = contributors + 2 * math.sqrt(contributors) + 2
        return counts.draws * max(MIN_EFFECTIVE_DRAWS, (1.96 / self.rel_error) ** 2) / most

    def progress(self, counts: ErrorCounts) -> float:
        """Return about what share of the draws that the target precision needs are in `counts`."""
        estimate = bit_error_rate(counts, self.method, self.floor_weight)
        if not estimate.value > 0:
            return 0.0
        if estimate.contributors < MIN_EFFECTIVE_DRAWS:
            # The interval is widened until then, so judge it by the plain standard error.
            return estimate.contributors * min(
                1 / MIN_EFFECTIVE_DRAWS, (self.rel_error / 1.96) ** 2
            )
        return (self.rel_error / estimate.rel_error) ** 2
