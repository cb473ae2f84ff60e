"""Plots for a paper. Colour and marker follow the precoder, and the dashes the link setting."""

import dataclasses
import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.path
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vp_sionna.results.chart import AXIS_TITLES, Chart, Line, chart_over
from vp_sionna.results.curves import axis_to_plot, joined
from vp_sionna.results.files import plot_path, replace_text
from vp_sionna.results.legend import Entry, place_legend
from vp_sionna.results.readings import Target
from vp_sionna.results.row import Row
from vp_sionna.results.settings import AXES, trait_name
from vp_sionna.results.ticks import use_plain_numbers
from vp_sionna.results.tradeoff import tradeoff
from vp_sionna.spec import checks
from vp_sionna.spec.measures import COSTS, METRICS, TARGETS

_COLOURS = ("#000000", "#0072B2", "#D55E00", "#007A59", "#A8487D", "#946400", "#555555")
_MARKERS = "osD^v<x+>"
_DASHES = "-", "--", "-.", ":", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)), (0, (2, 2, 8, 2))
_WIDTH, _SHAPE, _NARROW = 5.6, 0.79, 4.5
_MAX_TICKS, _MAX_LISTED_CURVES = 12, 6
_ARROW: dict[str, Any] = {
    "linestyle": "none",
    "marker": r"$\downarrow$",
    "markersize": 7,
    "markeredgewidth": 0.3,
}
_CURVE, _BOUND, _UNRESOLVED, _CAPACITY = "vp-curve", "vp-bound", "vp-unresolved", "vp-capacity"
_BOUNDS = {
    _BOUND: ("no errors", _ARROW),
    _UNRESOLVED: ("too few draws contribute", _ARROW | {"marker": r"$\Downarrow$"}),
}
_OPEN, _OPEN_ARROW_POINTS, _OPEN_MARGIN = "vp-open", 13, 0.12


class _NotebookFigure(Figure):
    """Shows itself in a notebook, which shows a plain figure only once pyplot has made one."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@dataclasses.dataclass
class _Drawn:
    """What an axes holds so far, so that curves which are added later fit in."""

    x: str
    precoders: list[str] = dataclasses.field(default_factory=list)
    settings: list[str] = dataclasses.field(default_factory=list)
    styles: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    note: str = ""

    def style_for(self, line: Line) -> dict[str, Any]:
        if line.precoder not in self.precoders:
            self.precoders.append(line.precoder)
        if line.setting not in self.settings:
            self.settings.append(line.setting)
        look, dashes = self.precoders.index(line.precoder), self.settings.index(line.setting)
        while (look, dashes) in self.styles:
            dashes += 1
        self.styles.add((look, dashes))
        return _look(look) | _dashes(dashes)


def plot_rows(
    rows: list[Row],
    path: str | os.PathLike | None,
    *,
    ax: Any = None,
    metric: str = "ber",
    x: str | None = None,
    user: Any = None,
    targets: Mapping[str, Any],
    bounds: bool = True,
    intervals: bool = True,
    width: float | None = None,
    files: Sequence[str] = (),
) -> Figure:
    """Draw as `Results.plot` does. `files` has each row's file, if they come from several."""
    target = None if path is None else plot_path(path)
    chart = _chart(rows, _choose_axis(rows, ax, x), metric, user, targets, files)
    is_new = ax is None
    if is_new:
        ax = _new_axes(width)
    elif width is not None:
        raise ValueError(f"width={width!r} is for a new figure; give the figure of ax its size")
    drawn = ax._vp_drawn = _drawn_on(ax) or _Drawn(chart.x)
    drawn.note = drawn.note or chart.note
    for line in chart.lines:
        style = drawn.style_for(line) | {"label": _literal(chart.name_of(line)), "gid": _CURVE}
        _draw(ax, line, style, checks.flag("bounds", bounds), checks.flag("intervals", intervals))
    for line in chart.capacities:
        _draw_capacity(ax, line)
    _set_axes(ax, chart, is_new)
    place_legend(ax, _legend_entries(ax, drawn), may_grow=is_new)
    if target is not None and target.suffix.lower() == ".dat":
        replace_text(target, chart.as_table())
    elif target is not None:
        save_figure(ax.figure, target)
    return ax.figure


def save_figure(figure: Figure, path: Path) -> None:
    """Save with embedded TrueType fonts, which publishers ask for."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=200)


def _chart(
    rows: list[Row],
    x: str,
    metric: str,
    user: Any,
    targets: Mapping[str, Any],
    files: Sequence[str],
) -> Chart:
    if unknown := targets.keys() - set(TARGETS):
        raise TypeError(f"plot() got an unexpected keyword argument {min(unknown)!r}")
    if checks.choice("metric", metric, METRICS).startswith("user_"):
        metric, user = metric.removeprefix("user_"), "all" if user is None else user
    target = Target.of(targets) if any(x is not None for x in targets.values()) else None
    if target and x not in COSTS:
        raise ValueError(
            f"the SNR for {target} is plotted over a cost; set x to {' or '.join(COSTS)}"
        )
    if target and metric not in ("ber", target.metric):
        raise ValueError(f"the plot shows the {metric} or the SNR for {target}; leave one out")
    if x in COSTS:
        return tradeoff(rows, x, metric, target, user, files)
    return chart_over(rows, x, metric, user, files)


def _choose_axis(rows: list[Row], ax: Any, x: str | None) -> str:
    """One plot has one axis, or the same link could be drawn twice, 9 dB apart."""
    asked = x if x is None or x in COSTS else trait_name(x, rows)
    drawn = None if ax is None else _axis_of(ax)
    if asked and drawn and asked != drawn:
        raise ValueError(f"the plot already runs over {drawn}, not {asked}; use other axes")
    return asked or drawn or axis_to_plot(rows)


def _drawn_on(ax: Any) -> _Drawn | None:
    return ax._vp_drawn if any(line.get_gid() == _CURVE for line in ax.lines) else None


def _axis_of(ax: Any) -> str | None:
    """Return what the curves on `ax` run over: ours, or going by its title someone else's."""
    if drawn := _drawn_on(ax):
        return drawn.x
    title = re.sub(r"[^a-z]", "", ax.get_xlabel().lower())
    return "ebno_db" if "ebn" in title else "snr_db" if "snr" in title else None


def _new_axes(width: float | None) -> Any:
    inches = checks.figure_width(width) or _WIDTH
    ax = _NotebookFigure(figsize=(inches, _SHAPE * inches), layout="constrained").subplots()
    if inches < _NARROW:
        ax.tick_params(which="both", labelsize=8)
        ax.xaxis.label.set_fontsize(8)
        ax.yaxis.label.set_fontsize(8)
    return ax


def _set_axes(ax: Any, chart: Chart, is_new: bool) -> None:
    ax.set_yscale("log" if chart.is_y_log else "linear")
    ax.set_xlabel(AXIS_TITLES.get(chart.x) or _literal(chart.x))
    ax.set_ylabel(chart.y_title)
    if chart.title and not ax.get_title():
        ax.set_title(_literal(chart.title), fontsize=ax.xaxis.label.get_fontsize())
    places = {float(x) for line in chart.lines for x in line.x if x == x}
    if chart.is_y_log and chart.is_y_cost:
        use_plain_numbers(ax.yaxis)
    if chart.x in COSTS:
        ax.set_xscale("log")
        use_plain_numbers(ax.xaxis)
    elif (
        is_new
        and chart.x not in AXES
        and len(places) <= _MAX_TICKS
        and all(map(float.is_integer, places))
    ):
        ax.set_xticks(sorted(places))
    ax.grid(which="major", color="0.8", linewidth=0.6)
    ax.grid(which="minor", color="0.93", linewidth=0.4)
    ax.set_axisbelow(True)


def _look(number: int) -> dict[str, Any]:
    colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 4.5, "mfc": "white"}


def _dashes(number: int) -> dict[str, Any]:
    return {"linestyle": _DASHES[number % len(_DASHES)], "linewidth": 1.2 + number // len(_DASHES)}


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _draw(ax: Any, line: Line, style: dict[str, Any], bounds: bool, intervals: bool) -> None:
    x, y, high, colour = line.x, line.y, line.high, style["color"]
    if np.isnan(x).all():  # Such as THP in a plot over T: a level to compare with.
        if np.isnan(y[0]):
            style["label"] += ": invalid" if np.isnan(high[0]) else ": at most"
        ax.axhline(high[0] if np.isnan(y[0]) else y[0], **style)
        return
    ax.plot(x, y, **style)
    if intervals:
        _draw_intervals(ax, line, colour)
    is_bound = np.isnan(y) & np.isfinite(high)
    if bounds and is_bound.any():
        kind = _UNRESOLVED if line.is_weighted else _BOUND
        ax.plot(x[is_bound], high[is_bound], color=colour, alpha=0.7, gid=kind, **_BOUNDS[kind][1])


def _draw_intervals(ax: Axes, line: Line, colour: str) -> None:
    """Draw the error bars. A side without a limit has an arrow in place of its bar and cap."""
    x, y = line.x, line.y
    # A lower limit near zero would stretch a log axis over empty decades.
    least = np.where(line.low >= 0, np.maximum(line.low, y / 100), line.low)
    spread = np.maximum([y - least, line.high - y], 0)
    is_open = np.isinf(spread) & np.isfinite(y)
    spread[np.isinf(spread)] = 0
    _, caps, _ = ax.errorbar(x, y, spread, fmt="none", ecolor=colour, elinewidth=0.8, capsize=2)
    for direction, side_caps, is_side_open in zip((-1, 1), caps, is_open):
        if is_side_open.any():
            side_caps.set_ydata(np.where(is_side_open, np.nan, side_caps.get_ydata()))
            arrow = _open_arrow(direction)
            ax.plot(x[is_side_open], y[is_side_open], color=colour, gid=_OPEN, **arrow)
            ax.set_ymargin(max(ax.get_ymargin(), _OPEN_MARGIN))


def _open_arrow(direction: int) -> dict[str, Any]:
    """Return the style of an arrow that starts at its point, and leads up (1) or down (-1)."""
    outline = np.array([(0, 0), (0, 1), (-0.18, 0.7), (0, 1), (0.18, 0.7)]) * direction
    return {
        "linestyle": "none",
        "marker": matplotlib.path.Path(outline),
        "markersize": 2 * _OPEN_ARROW_POINTS,  # A marker spans both sides of its point.
        "markeredgewidth": 0.8,
        "markerfacecolor": "none",
        "zorder": 1.9,
    }


def _draw_capacity(ax: Any, line: Line) -> None:
    index = sum(other.get_gid() == _CAPACITY for other in ax.lines)
    style = _dashes(index) | {"color": "0.55", "linewidth": 2.2, "zorder": 1.5, "gid": _CAPACITY}
    style |= {"marker": "_" if len(line.x) == 1 else None, "markersize": 14}
    ax.plot(line.x, line.y, label=_literal(joined(line.precoder, line.setting)), **style)


def _legend_entries(ax: Any, drawn: _Drawn) -> list[Entry]:
    """Return an entry for each curve or, for a grid of curves, each precoder and each setting."""
    curves = [(x, x.get_label()) for x in ax.lines if x.get_gid() == _CURVE]
    sizes = len(drawn.precoders), len(drawn.settings)
    if (
        len(curves) > _MAX_LISTED_CURVES
        and min(sizes) > 1
        and drawn.styles == set(np.ndindex(sizes))
        and all(drawn.settings)
    ):
        curves = [
            (Line2D([], [], linestyle="none", **_look(n)), _literal(name))
            for n, name in enumerate(drawn.precoders)
        ] + [
            (Line2D([], [], color="0.3", **_dashes(n)), _literal(name))
            for n, name in enumerate(drawn.settings)
        ]
    others = [x for x in ax.lines if x.get_gid() != _CURVE and not x.get_label().startswith("_")]
    entries = curves + [(line, line.get_label()) for line in others]
    for kind, (words, mark) in _BOUNDS.items():
        if any(line.get_gid() == kind for line in ax.lines):
            entries.append((Line2D([], [], color="0.3", **mark), f"{words}: 95% upper bound"))
    if any(line.get_gid() == _OPEN for line in ax.lines):
        mark = _ARROW | {"marker": r"$\updownarrow$"}
        entries.append((Line2D([], [], color="0.3", **mark), "95% interval open on that side"))
    if drawn.note:
        entries.append((Line2D([], [], linestyle="none"), drawn.note))
    return entries
