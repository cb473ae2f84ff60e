"""Plots for a paper: curves differ by marker and dash, so colour is never needed."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vp_sionna.results.curves import Series, axis_to_plot, capacity_bounds, split
from vp_sionna.results.files import plot_path
from vp_sionna.results.row import Row
from vp_sionna.results.settings import AXES, trait_name
from vp_sionna.spec import checks
from vp_sionna.spec.link import BY_COLUMN
from vp_sionna.spec.measures import MEASURES, how_to_ask

_COLOURS = ("#000000", "#0072B2", "#D55E00", "#007A59", "#A8487D", "#946400", "#555555")
_MARKERS = "osD^v<x+>"
_DASHES = ("-", "--", "-.", ":")
_AXIS_TITLES = {
    **{column: setting.title for column, setting in BY_COLUMN.items()},
    "snr_db": "SNR (dB)",
    "ebno_db": "$E_b/N_0$ (dB)",
    "num_candidates": "Candidates $T$",
    "num_full_levels": "Fully expanded levels $p$",
    "num_survivors": "Survivors $M$",
}
_MAX_TICKS, _MAX_LEGEND_INSIDE, _LEGEND_ROWS = 12, 10, 24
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


def plot_rows(
    rows: list[Row],
    path: str | os.PathLike | None,
    ax: Any,
    metric: str,
    x: str | None,
    bounds: bool,
    files: Sequence[str] = (),
) -> Figure:
    """Draw `rows` on `ax` or a new figure, and save it if given a `path`."""
    checks.choice("metric", metric, MEASURES)
    target = None if path is None else plot_path(path)
    axis = _choose_axis(rows, ax, x)
    curves, shared = split(rows, axis, files)
    _check_values(curves, metric, axis)
    is_new = ax is None
    if is_new:
        ax = Figure(figsize=(5.6, 4.4), layout="constrained").subplots()
    for curve in curves:
        _draw(ax, curve, metric, bounds)
    if metric == "rate":
        _draw_capacities(ax, curves, axis)
    ax.set_yscale("linear" if MEASURES[metric].value else "log")
    ax.set_xlabel(_AXIS_TITLES.get(axis, axis))
    ax._vp_axis = axis  # The title may be changed before more curves are added.
    ax.set_ylabel(MEASURES[metric].title)
    if shared and not ax.get_title():
        ax.set_title(_literal(shared), fontsize=10)
    places = {float(place) for curve in curves for place in curve.places if place == place}
    if (
        is_new
        and axis not in AXES
        and len(places) <= _MAX_TICKS
        and all(map(float.is_integer, places))
    ):
        ax.set_xticks(sorted(places))
    ax.grid(which="major", color="0.8", linewidth=0.6)
    ax.grid(which="minor", color="0.93", linewidth=0.4)
    ax.set_axisbelow(True)
    _add_legend(ax, may_widen=is_new)
    if target is not None:
        save_figure(ax.figure, target)
    return ax.figure


def save_figure(figure: Figure, path: Path) -> None:
    """Save with embedded TrueType fonts, which publishers ask for."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=200)


def _choose_axis(rows: list[Row], ax: Any, x: str | None) -> str:
    """One plot has one axis, or the same link could be drawn twice, 9 dB apart."""
    asked = None if x is None else trait_name(x, rows)
    drawn = None if ax is None else _axis_of(ax)
    if asked and drawn and asked != drawn:
        raise ValueError(f"the plot already runs over {drawn}, not {asked}; use other axes")
    return asked or drawn or axis_to_plot(rows)


def _check_values(curves: list[Series], metric: str, axis: str) -> None:
    for curve in curves:
        if MEASURES[metric].is_optional and any(metric not in row.measures for row in curve.rows):
            raise ValueError(f"{curve.name!r} has no {metric}; sweep it with {how_to_ask(metric)}")
    if not any(np.isfinite(curve.column(f"{metric}_high")).any() for curve in curves):
        raise ValueError(f"there is no valid point with a {metric} to plot; run the sweep first")
    if all(np.isnan(curve.places).all() for curve in curves):
        raise ValueError(f"no curve has a value for {axis}; plot over a setting that was swept")


def _axis_of(ax: Any) -> str | None:
    """What the curves on `ax` run over: ours, or going by its title someone else's."""
    if any(line.get_gid() == _CURVE for line in ax.lines):
        return ax._vp_axis
    title = re.sub(r"[^a-z]", "", ax.get_xlabel().lower())
    return "ebno_db" if "ebn" in title else "snr_db" if "snr" in title else None


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _draw(ax: Any, curve: Series, metric: str, bounds: bool) -> None:
    x, (rate, low, high) = curve.places, (curve.column(metric + e) for e in ("", "_low", "_high"))
    index = sum(line.get_gid() == _CURVE for line in ax.lines)
    colour = _COLOURS[index % len(_COLOURS)]
    line = {"color": colour, "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.2}
    line |= {"label": _literal(curve.name), "gid": _CURVE}
    if np.isnan(x).all():  # Such as THP in a plot over T: a level to compare with.
        if np.isnan(rate[0]):
            line["label"] = f"{line['label']}: " + ("invalid" if np.isnan(high[0]) else "at most")
        ax.axhline(high[0] if np.isnan(rate[0]) else rate[0], **line)
        return
    ax.plot(x, rate, marker=_MARKERS[index % len(_MARKERS)], markersize=4.5, mfc="white", **line)
    # A lower limit near zero would stretch the log axis over empty decades.
    spread = [rate - np.maximum(low, rate / 100), high - rate]
    ax.errorbar(x, rate, spread, fmt="none", ecolor=colour, elinewidth=0.8, capsize=2)
    is_bound = np.isnan(rate) & np.isfinite(high)
    if bounds and is_bound.any():
        kind = _UNRESOLVED if curve.rows[0].sampling == "importance" else _BOUND
        ax.plot(x[is_bound], high[is_bound], color=colour, alpha=0.7, gid=kind, **_BOUNDS[kind][1])


def _draw_capacities(ax: Any, curves: list[Series], axis: str) -> None:
    for bound in capacity_bounds(curves, axis):
        label = _literal(", ".join(filter(None, ["sum capacity per user", bound.name])))
        style = {"color": "0.55", "linewidth": 2.2, "zorder": 1.5, "gid": _CAPACITY}
        index = sum(line.get_gid() == _CAPACITY for line in ax.lines)
        style |= {"linestyle": _DASHES[index % len(_DASHES)], "label": label}
        style |= {"marker": "_" if len(bound.rows) == 1 else None, "markersize": 14}
        ax.plot(bound.places, bound.column("capacity"), **style)


def _add_legend(ax: Any, may_widen: bool) -> None:
    entries = [
        (line, line.get_label())
        for line in ax.lines
        if line.get_gid() == _CURVE or not line.get_label().startswith("_")
    ]
    for kind, (words, mark) in _BOUNDS.items():
        if any(line.get_gid() == kind for line in ax.lines):
            entries.append((Line2D([], [], color="0.3", **mark), f"{words}: 95% upper bound"))
    style = {"fontsize": 8, "handlelength": 3.2}
    if len(entries) <= _MAX_LEGEND_INSIDE or not may_widen:
        ax.legend(*zip(*entries), loc="best", **style)
        return
    columns = -(-len(entries) // _LEGEND_ROWS)
    legend = ax.legend(
        *zip(*entries), loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, **style
    )
    ax.figure.set_figwidth(
        ax.figure.get_figwidth() + legend.get_window_extent().width / ax.figure.dpi
    )
