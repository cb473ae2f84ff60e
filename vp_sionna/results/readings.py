"""The SNR at which a curve reaches a target, and the gap between two curves."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vp_sionna.results.curves import Series
from vp_sionna.results.row import ENDS
from vp_sionna.spec import checks
from vp_sionna.spec.measures import MEASURES, TARGETS, how_to_ask

Reading = tuple[float, float, float]
"""(value, low, high) in dB. A limit beyond the swept range is infinite."""

_COARSE_DB = 0.25
# Per dB, the slope of a Gaussian tail grows by this share. No mean of such tails steepens faster.
_STEEPENING = math.log(10) / 10


class NotReached(ValueError):
    """A curve does not pass its target between two measured points."""

    def __init__(self, message: str, in_brief: str = "not reached") -> None:
        super().__init__(message)
        self.in_brief = in_brief


class Target(NamedTuple):
    """A value of one of the measures."""

    metric: str
    value: float

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Target":
        """Return the target that is given, which by default is a BER of 1e-4."""
        targets = [cls(name, given[name]) for name in TARGETS if given.get(name) is not None]
        if len(targets) > 1:
            raise ValueError(f"give one target, not {' and '.join(t.metric for t in targets)}")
        metric, value = targets[0] if targets else cls("ber", 1e-4)
        most = MEASURES[metric].most * (10 if MEASURES[metric].value else 1)
        return cls(metric, checks.number(metric, value, 1e-300, most))

    def __str__(self) -> str:
        name = MEASURES[self.metric].heading
        if self.value >= 0.01:
            return f"{name} {self.value:g}"
        return f"{name} {np.format_float_scientific(self.value, trim='-', exp_digits=1)}"

    def shortfalls(self, series: Series) -> list[np.ndarray]:
        """Return the distances of the curve and its limits from the target, on a plot's scale."""
        value, low, high = (series.column(self.metric + end) for end in ENDS)
        if MEASURES[self.metric].value:
            return [self.value - x for x in (value, high, low)]
        with np.errstate(divide="ignore"):
            return [np.log(x / self.value) for x in (value, low, high)]


def required_snr(series: Series, target: Target) -> Reading:
    """Return where the straight lines of the plot first pass `target`. Nothing is extrapolated.

    The limits are where the curve's own limits pass, widened by how far it may bend.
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
    earlier, later = _bend(places, middle, passed[0], value) if middle[passed[0]] else (0, 0)
    if max(earlier, later) > _COARSE_DB:
        warnings.warn(
            f"{series.name!r} passes {target} between {places[passed[0] - 1]:g} and "
            f"{places[passed[0]]:g} dB, and so coarse a grid leaves the SNR open by "
            f"{earlier + later:.1f} dB; add points around {value:.1f} dB",
            stacklevel=3,
        )
    return value, low - earlier, high + later


def cost_at(series: Series, cost: str, place: float) -> float:
    """Return a curve's `cost` at an SNR, on the line between two points; NaN if not measured."""
    costs = np.array([getattr(row, cost) for row in series.rows], float)
    return float(np.interp(place, series.places, costs))


def _bend(places: np.ndarray, shortfalls: np.ndarray, after: int, value: float) -> list[float]:
    """Return how much earlier and later than `value` the curve may pass 0, just before point
    `after`.

    A curve that bends one way lies between its own line and those of its neighbours, continued.
    """
    start, stop = places[after - 1], places[after]
    shifts = []
    for near, far, if_flat in (after - 1, after - 2, stop), (after, after + 1, start):
        if 0 <= far < len(places) and np.isfinite(shortfalls[far]):
            slope = (shortfalls[far] - shortfalls[near]) / (places[far] - places[near])
            crossing = places[near] - shortfalls[near] / slope if slope < 0 else if_flat
            shifts.append(crossing - value)
    unseen = _STEEPENING * (value - start) * (stop - value)  # Twice what a Gaussian tail bends.
    if len(shifts) < 2:  # It may also turn on the side that cannot be seen.
        reach = max(abs(shifts[0]), unseen) if shifts else math.inf
        shifts = [-reach, reach]
    elif shifts[0] * shifts[1] > 0:  # The nearer line bounds it, unless it turns in between.
        nearer, further = sorted(map(abs, shifts))
        shifts = [math.copysign(np.clip(unseen, nearer, further), shifts[0])]
    return np.clip([-min(shifts), max(shifts)], 0, [value - start, stop - value]).tolist()


def difference(a: Reading, b: Reading) -> Reading:
    """Return a - b, with errors taken as independent.

    Curves that share draws agree better than that.
    """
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
    """Return the reason with its fix, and the same for a table's cell."""
    places, metric = series.places, target.metric
    if np.isnan(worse).all():
        fix = "see the column stop" if metric == "ber" else "sweep it with plain sampling"
        fix = f"sweep it with {how_to_ask(metric)}" if MEASURES[metric].is_optional else fix
        return f"has no {metric}; {fix}", "unknown"
    if middle[0] <= 0 or worse[0] <= 0:
        reason = f"is past {target} at its first point, {places[0]:g} dB; sweep lower SNRs"
        return reason, f"below {places[0]:g}"
    is_short = (middle > 0) & ~np.maximum.accumulate(middle <= 0)
    if (following := max(np.flatnonzero(is_short), default=-1) + 1) < len(places):
        reason = f"has no {metric} at {places[following]:g} dB to read {target} from; add points, "
        return reason + "or use more --max-vectors or --sampling importance", "unknown"
    best = np.nanargmin(middle)
    reason = f"does not reach {target}: its best is {series.column(metric)[best]:.3g}, at "
    fix = "sweep higher SNRs" if best == len(places) - 1 else "choose an easier target"
    return f"{reason}{places[best]:g} dB; {fix}", "not reached"
