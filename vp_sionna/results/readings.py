"""The SNR at which a curve reaches a target, and the gap between two curves."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from vp_sionna.results.series import Series
from vp_sionna.spec import checks

Reading = tuple[float, float, float]
"""(value, low, high) in dB. A limit beyond the swept range is infinite."""


class NotReached(ValueError):
    """A curve does not pass its target between two measured points."""

    def __init__(self, message: str, in_brief: str = "not reached") -> None:
        super().__init__(message)
        self.in_brief = in_brief


class Target(NamedTuple):
    """A value of one of the columns `ber`, `bler` and `rate`."""

    metric: str
    value: float

    @classmethod
    def of(cls, ber: float | None, bler: float | None, rate: float | None) -> "Target":
        """The one that is given; by default a BER of 1e-4."""
        given = {"ber": ber, "bler": bler, "rate": rate}
        targets = [cls(name, value) for name, value in given.items() if value is not None]
        if len(targets) > 1:
            raise ValueError(f"give one target, not {' and '.join(t.metric for t in targets)}")
        metric, value = targets[0] if targets else cls("ber", 1e-4)
        return cls(metric, checks.number(metric, value, 1e-300, 10 if metric == "rate" else 1))

    def __str__(self) -> str:
        name = self.metric if self.metric == "rate" else self.metric.upper()
        if self.value >= 0.01:
            return f"{name} {self.value:g}"
        return f"{name} {np.format_float_scientific(self.value, trim='-', exp_digits=1)}"

    def shortfalls(self, series: Series) -> list[np.ndarray]:
        """How far the curve and its better and worse limit are from it, on the plot's scale."""
        value, low, high = (series.column(self.metric + end) for end in ("", "_low", "_high"))
        if self.metric == "rate":
            return [self.value - x for x in (value, high, low)]
        with np.errstate(divide="ignore"):
            return [np.log(x / self.value) for x in (value, low, high)]


def required_snr(series: Series, target: Target) -> Reading:
    """Where the straight lines of the plot first pass `target`. Nothing is extrapolated.

    The limits are where the curve's own limits pass, widened by the distance to a smooth curve.
    """
    places, (middle, better, worse) = series.places, target.shortfalls(series)
    (passed,) = np.nonzero(middle <= 0)
    if not len(passed) or not (middle[passed[0]] == 0 or middle[max(passed[0] - 1, 0)] > 0):
        reason, in_brief = _why_not(series, target, middle, worse)
        raise NotReached(f"{series.name!r} {reason}", in_brief)
    if (better[passed[0] :] > 0).any():
        warnings.warn(
            f"{series.name!r} reaches {target} and loses it again at "
            f"{places[passed[0] :][better[passed[0] :] > 0][0]:g} dB; the first crossing is given",
            stacklevel=3,
        )
    value, low, high = (_first_zero(places, x) for x in (middle, better, worse))
    is_known = np.isfinite(middle)
    bend = 0.0
    if is_known.sum() > 2:
        smooth = PchipInterpolator(places[is_known], middle[is_known]).roots(extrapolate=False)
        bend = float(min(smooth[np.isfinite(smooth)] - value, key=abs, default=0))
    return value, low + min(bend, 0), high + max(bend, 0)


def difference(a: Reading, b: Reading) -> Reading:
    """a - b, with errors taken as independent. Curves that share draws agree better than that."""
    value = a[0] - b[0]
    return (
        value,
        value - math.hypot(a[0] - a[1], b[2] - b[0]),
        value + math.hypot(a[2] - a[0], b[0] - b[1]),
    )


def _first_zero(places: np.ndarray, shortfalls: np.ndarray) -> float:
    places, shortfalls = (x[~np.isnan(shortfalls)] for x in (places, shortfalls))
    (passed,) = np.nonzero(shortfalls <= 0)
    if not len(passed):
        return math.inf
    if (index := passed[0]) == 0:
        return float(places[0]) if shortfalls[0] == 0 else -math.inf
    share = shortfalls[index - 1] / (shortfalls[index - 1] - shortfalls[index])
    return float(places[index - 1] + share * (places[index] - places[index - 1]))


def _why_not(
    series: Series, target: Target, middle: np.ndarray, worse: np.ndarray
) -> tuple[str, str]:
    """The reason with its mend, and the same for a table's cell."""
    places, metric = series.places, target.metric
    if np.isnan(worse).all():
        mends = {"rate": "sweep it with --rate", "bler": "sweep it with plain sampling"}
        return f"has no {metric}; {mends.get(metric, 'see the column stop')}", "unknown"
    if middle[0] <= 0 or worse[0] <= 0:
        reason = f"is past {target} at its first point, {places[0]:g} dB; sweep lower SNRs"
        return reason, f"below {places[0]:g}"
    is_short = (middle > 0) & ~np.maximum.accumulate(middle <= 0)
    if (following := max(np.flatnonzero(is_short), default=-1) + 1) < len(places):
        reason = f"has no {metric} at {places[following]:g} dB to read {target} from; add points, "
        return reason + "or use more --max-vectors or --sampling importance", "unknown"
    best = np.nanargmin(middle)
    reason = f"does not reach {target}: its best is {series.column(metric)[best]:.3g}, at "
    mend = "sweep higher SNRs" if best == len(places) - 1 else "choose an easier target"
    return f"{reason}{places[best]:g} dB; {mend}", "not reached"
