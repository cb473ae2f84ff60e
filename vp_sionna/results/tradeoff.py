"""What each precoder achieves, over what it costs."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from vp_sionna.results.chart import Chart, Line, check_measured
from vp_sionna.results.curves import Series, by_user, common_label, split, swept_axis
from vp_sionna.results.readings import NotReached, Target, cost_at, required_snr
from vp_sionna.results.row import ENDS, Row
from vp_sionna.results.titles import precoder_title, setting_title
from vp_sionna.spec.measures import COSTS, MEASURES
from vp_sionna.spec.options import defaults

_UNCOUNTED = "\N{DAGGER}"
_BEAM = "num_candidates", "num_survivors"


class _Point(NamedTuple):
    curve: Series
    cost: float
    reading: Sequence[float]

    @property
    def options(self) -> dict[str, Any]:
        return self.curve.rows[0].defined.options


def tradeoff(
    rows: list[Row], cost: str, metric: str, target: Target | None, user: Any, files: Sequence[str]
) -> Chart:
    """Chart over a `cost` the `metric` at the rows' one SNR, or the SNR that reaches a `target`."""
    axis, metric = swept_axis(rows), target.metric if target else metric
    words = "SNR" if axis == "snr_db" else "Eb/N0"
    curves = split(rows, axis, files)[0]
    for name in cost, metric:
        check_measured(curves, name)
    curves, places = by_user(curves, user, metric), sorted({getattr(row, axis) for row in rows})
    if target:
        points, title = list(_readings(curves, cost, target)), ""
        y_title, is_log = f"{words} for {target} (dB)", False
    elif len(places) > 1:
        raise ValueError(
            f"a plot over {cost} needs one {words}, as in --where {axis}={places[-1]:g}, or a "
            f"target, as in --ber 1e-4 (in Python, select({axis}={places[-1]:g}) or ber=1e-4)"
        )
    else:
        points = [
            _Point(x, getattr(x.rows[0], cost), [x.column(metric + end)[0] for end in ENDS])
            for x in curves
        ]
        title = f"{words} {places[0]:g} dB"
        y_title, is_log = MEASURES[metric].title, MEASURES[metric].is_logarithmic
    lines = [_line(*family, cost) for family in _families(points)]
    note = ""
    if any(line.precoder.endswith(_UNCOUNTED) for line in lines):
        note = f"{_UNCOUNTED} The work of lattice reduction is not counted."
    is_y_cost = metric in COSTS  # A target is never a cost.
    return Chart(lines, cost, y_title, is_log, title, True, note=note, is_y_cost=is_y_cost)


def _readings(curves: list[Series], cost: str, target: Target) -> Iterator[_Point]:
    """Read each curve's SNR and its cost there.

    Warn of those that miss the target, unless all do.
    """
    misses = []
    for curve in curves:
        try:
            reading = required_snr(curve, target)
        except NotReached as miss:
            misses.append(str(miss))
            continue
        yield _Point(curve, cost_at(curve, cost, reading[0]), reading)
    if len(misses) == len(curves):
        raise NotReached("\n".join([f"no curve reaches {target} between two points:", *misses]))
    for reason in misses:
        warnings.warn(f"{reason}, so it is left out", stacklevel=5)


def _families(points: list[_Point]) -> list[tuple[list[_Point], tuple[str, ...]]]:
    """Group the points that differ in one option of their search, with large groups first."""
    left, families = dict(enumerate(points)), {}
    while left:
        groups: dict[tuple, list[int]] = {}
        for number, point in left.items():
            for varied in _variations(point.options):
                groups.setdefault((varied, *_all_but(varied, point)), []).append(number)
        (varied, *_), members = max(
            groups.items(), key=lambda x: len({str(left[n].options) for n in x[1]})
        )
        members = members if varied else members[:1]
        families[members[0]] = [left.pop(number) for number in members], varied
    return [families[first] for first in sorted(families)]


def _variations(options: dict[str, Any]) -> list[tuple[str, ...]]:
    own = [(x,) for x, value in options.items() if isinstance(value, float) and x not in defaults()]
    is_square = {(x,) for x in _BEAM} <= set(own) and len({options[x] for x in _BEAM}) == 1
    if is_square:
        return [(), *own, _BEAM]
    return [(), *own]


def _all_but(varied: tuple[str, ...], point: _Point) -> tuple:
    row = point.curve.rows[0]
    others = frozenset((name, x) for name, x in point.options.items() if name not in varied)
    return row.defined.kind, row.link, row.channel, point.curve.setting, others


def _line(points: list[_Point], varied: tuple[str, ...], cost: str) -> Line:
    first, points = points[0], sorted(points, key=lambda point: point.cost)
    labels = [point.curve.label for point in points]
    label = common_label(labels, list(varied)) if varied else first.curve.label
    title = precoder_title(label, [point.curve.rows[0] for point in points], varied)
    if cost == "mean_nodes" and first.options.get("reduction") == "lll" and first.cost:
        title += _UNCOUNTED
    x = np.array([point.cost or np.nan for point in points])  # What searches nothing is a level.
    y, low, high = np.transpose([point.reading for point in points])
    is_weighted = first.curve.rows[0].sampling == "importance"
    return Line(title, setting_title(first.curve.setting), x, y, low, high, is_weighted)
