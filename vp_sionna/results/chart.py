"""What a plot shows, apart from how it looks."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vp_sionna.results.curves import Series, by_user, capacity_bounds, joined, split
from vp_sionna.results.row import ENDS, Row
from vp_sionna.results.titles import precoder_title, setting_title
from vp_sionna.spec.link import BY_COLUMN
from vp_sionna.spec.measures import COSTS, MEASURES, how_to_ask

AXIS_TITLES = {
    **{column: setting.title for column, setting in BY_COLUMN.items()},
    **{name: measure.title for name, measure in MEASURES.items()},
    "snr_db": "SNR (dB)",
    "ebno_db": "$E_b/N_0$ (dB)",
    "num_candidates": "Candidates $T$",
    "num_full_levels": "Fully expanded levels $p$",
    "num_survivors": "Survivors $M$",
}


class Line(NamedTuple):
    """A curve. Where x is NaN, it is a level. Where y is, only its upper limit is known."""

    precoder: str
    setting: str
    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_weighted: bool = False


class Chart(NamedTuple):
    lines: list[Line]
    x: str
    y_title: str
    is_y_log: bool
    title: str
    shows_precoders: bool
    """This is False where the title names the only precoder."""
    capacities: Sequence[Line] = ()
    note: str = ""
    is_y_cost: bool = False

    def name_of(self, line: Line) -> str:
        if self.shows_precoders:
            return joined(line.precoder, line.setting)
        return line.setting or line.precoder

    def as_table(self) -> str:
        """Return a header and one line per x, with tabs between cells and nan for no value."""
        lines = [*self.lines, *self.capacities]
        places = np.unique([x for line in lines for x in line.x if x == x])
        columns = {self.x: places}
        for line in lines:
            name = joined(line.precoder, line.setting).replace(
                "\N{GREEK SMALL LETTER ZETA}", "zeta"
            )
            name = "_".join(re.findall("[A-Za-z0-9]+", re.sub(r"-(?=\d)", "m", name)))
            name = name if name[:1].isalpha() else f"curve_{name}"
            while {name + end for end in ENDS} & columns.keys():
                name += "_2"
            for end, values in zip(ENDS, (line.y, line.low, line.high)):
                known, level = (
                    dict(zip(line.x, values)),
                    values[0] if np.isnan(line.x[0]) else np.nan,
                )
                columns[name + end] = np.array([known.get(x, level) for x in places])
        cells = [columns, *([f"{x:.6g}" for x in row] for row in zip(*columns.values()))]
        return "".join("\t".join(row) + "\n" for row in cells)


def chart_over(rows: list[Row], x: str, metric: str, user: Any, files: Sequence[str]) -> Chart:
    """Return the `metric` over the SNR, a link setting or an option."""
    whole, shared = split(rows, x, files)
    check_measured(whole, metric)
    curves = by_user(whole, user, metric)
    if all(np.isnan(curve.places).all() for curve in curves):
        raise ValueError(f"no curve has a value for {x}; plot over a setting that was swept")
    lines = [_line(curve, metric, precoder_title(curve.label, curve.rows)) for curve in curves]
    bounds = capacity_bounds(whole, x) if metric == "rate" else []
    capacities = [
        _line(bound._replace(setting=bound.label), "capacity", "sum capacity per user")
        for bound in bounds
    ]
    measure, shows = MEASURES[metric], curves[0].shows_label
    title = shared if shows else joined(lines[0].precoder, shared)
    y_title, is_log = measure.title, measure.is_logarithmic
    return Chart(lines, x, y_title, is_log, title, shows, capacities, is_y_cost=metric in COSTS)


def check_measured(curves: list[Series], metric: str) -> None:
    for curve in curves:
        if MEASURES[metric].is_optional and any(metric not in row.measures for row in curve.rows):
            raise ValueError(f"{curve.name!r} has no {metric}; sweep it with {how_to_ask(metric)}")
    if not any(np.isfinite(curve.column(f"{metric}_high")).any() for curve in curves):
        raise ValueError(f"there is no valid point with a {metric} to plot; run the sweep first")


def _line(curve: Series, metric: str, precoder: str) -> Line:
    y, low, high = (curve.column(metric + end) for end in ENDS)
    is_weighted = curve.rows[0].sampling == "importance"
    return Line(precoder, setting_title(curve.setting), curve.places, y, low, high, is_weighted)
