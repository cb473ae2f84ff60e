"""Error-rate plots for a paper: curves differ by marker and dash, so colour is never needed."""

import os
import re
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vp_sionna import checks
from vp_sionna.results.files import plot_path

_COLOURS = ("#000000", "#0072B2", "#D55E00", "#007A59", "#A8487D", "#946400", "#555555")
_MARKERS = "osD^v<x+>"
_DASHES = ("-", "--", "-.", ":")
_NAMES = {"ber": "Bit error rate", "counted_ber": "Bit error rate", "bler": "Block error rate"}
_AXIS_TITLES = {"snr_db": "SNR (dB)", "ebno_db": "$E_b/N_0$ (dB)"}
_ARROW: dict[str, Any] = {
    "linestyle": "none",
    "marker": r"$\downarrow$",
    "markersize": 7,
    "markeredgewidth": 0.3,
}
_CURVE, _BOUND = "vp-curve", "vp-bound"


def plot_curves(
    curves: dict[str, dict[str, np.ndarray]],
    metric: str,
    path: str | os.PathLike | None,
    ax: Any,
    x: str | None,
    preferred_axes: list[str],
    bounds: bool,
) -> Figure:
    """Draw `curves` (label to columns) on `ax` or a new figure, and save it if given a `path`."""
    checks.choice("metric", metric, _NAMES)
    target = None if path is None else plot_path(path)
    if not any(np.isfinite(curve[f"{metric}_high"]).any() for curve in curves.values()):
        raise ValueError("there is no valid point to plot; run the sweep first")
    axis = _choose_axis(curves, ax, x, preferred_axes)
    if ax is None:
        ax = Figure(figsize=(5.6, 4.4), layout="constrained").subplots()
    for label, curve in curves.items():
        rate, low, high = (curve[metric + end] for end in ("", "_low", "_high"))
        _draw(ax, label, curve[axis], rate, low, high, bounds)
    ax.set_yscale("log")
    ax.set_xlabel(_AXIS_TITLES[axis])
    ax._vp_axis = axis  # The title may be changed before more curves are added.
    ax.set_ylabel(_NAMES[metric])
    ax.grid(which="major", color="0.8", linewidth=0.6)
    ax.grid(which="minor", color="0.93", linewidth=0.4)
    ax.set_axisbelow(True)
    _add_legend(ax)
    if target is not None:
        save_figure(ax.figure, target)
    return ax.figure


def save_figure(figure: Figure, path: Path) -> None:
    """Save with embedded TrueType fonts, which publishers ask for."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=200)


def _choose_axis(
    curves: dict[str, dict[str, np.ndarray]], ax: Any, asked: str | None, preferred: list[str]
) -> str:
    """One plot has one axis, or the same link could be drawn twice, 9 dB apart."""
    checks.choice("x", asked, (None, *_AXIS_TITLES))
    drawn = None if ax is None else _axis_of(ax)
    if asked and drawn and asked != drawn:
        raise ValueError(f"the plot already runs over {drawn}, not {asked}; use other axes")
    axis = asked or drawn or preferred[0]
    for label, curve in curves.items():
        if not np.isfinite(curve[axis]).all():
            raise ValueError(
                f"the plot runs over {axis}, which {label!r} lacks; sweep all curves over one "
                "axis, or give the model the attribute bits_per_vector to convert by"
            )
    return axis


def _axis_of(ax: Any) -> str | None:
    """What the curves on `ax` run over: ours, or going by its title someone else's."""
    if any(line.get_gid() == _CURVE for line in ax.lines):
        return ax._vp_axis
    title = re.sub(r"[^a-z]", "", ax.get_xlabel().lower())
    return "ebno_db" if "ebn" in title else "snr_db" if "snr" in title else None


def _draw(
    ax: Any,
    label: str,
    x: np.ndarray,
    rate: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    bounds: bool,
) -> None:
    index = sum(line.get_gid() == _CURVE for line in ax.lines)
    colour = _COLOURS[index % len(_COLOURS)]
    marks = {"color": colour, "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4.5}
    dash = _DASHES[index % len(_DASHES)]
    text = label.replace("$", r"\$")
    ax.plot(x, rate, linestyle=dash, linewidth=1.2, mfc="white", label=text, gid=_CURVE, **marks)
    # A lower limit near zero would stretch the log axis over empty decades.
    spread = [rate - np.maximum(low, rate / 100), high - rate]
    ax.errorbar(x, rate, spread, fmt="none", ecolor=colour, elinewidth=0.8, capsize=2)
    is_bound = np.isnan(rate) & np.isfinite(high)
    if bounds and is_bound.any():
        ax.plot(x[is_bound], high[is_bound], color=colour, alpha=0.7, gid=_BOUND, **_ARROW)


def _add_legend(ax: Any) -> None:
    entries = [
        (line, line.get_label())
        for line in ax.lines
        if line.get_gid() == _CURVE or not line.get_label().startswith("_")
    ]
    if any(line.get_gid() == _BOUND for line in ax.lines):
        arrow = Line2D([], [], color="0.3", **_ARROW)
        entries.append((arrow, "no errors: 95% upper bound"))
    ax.legend(*zip(*entries), fontsize=8, handlelength=3.2, loc="best")
