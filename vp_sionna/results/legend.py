"""A legend that is short, and that covers no data."""

from typing import Any

import numpy as np
from matplotlib.path import Path
from matplotlib.transforms import ScaledTranslation

Entry = tuple[Any, str]
_STYLE = {"fontsize": 8, "handlelength": 3.0, "labelspacing": 0.3, "columnspacing": 1.0}
_MARGIN_POINTS = 3


def place_legend(ax: Any, entries: list[Entry], may_grow: bool) -> None:
    """Put the legend inside if there is room, or else below.

    A figure that `may_grow` makes room.
    """
    figure, (handles, labels) = ax.figure, zip(*entries)
    legend = ax.legend(handles, labels, loc="best", **_STYLE)
    legend.set_in_layout(False)
    if figure.get_layout_engine() is None and len(figure.axes) == 1:
        figure.set_layout_engine("constrained")
    figure.draw_without_rendering()
    box, frame = legend.get_window_extent(), ax.get_window_extent()
    if frame.contains(*box.p0) and frame.contains(*box.p1) and not covers_data(ax):
        return
    below = ax.xaxis.get_tightbbox().y0 - frame.y0 - _MARGIN_POINTS * figure.dpi / 72
    anchor = ax.transAxes + ScaledTranslation(0, below / figure.dpi, figure.dpi_scale_trans)
    columns = int(np.clip(frame.width // box.width, 1, len(labels)))
    where = {"loc": "upper right", "bbox_to_anchor": (1, 0), "bbox_transform": anchor}
    legend = ax.legend(
        handles, labels, ncols=columns, frameon=False, borderaxespad=0, **where, **_STYLE
    )
    if may_grow:
        figure.set_figheight(
            figure.get_figheight() + legend.get_window_extent().height / figure.dpi
        )


def covers_data(ax: Any) -> bool:
    """Return whether the legend touches a line, a marker or an error bar."""
    box = ax.get_legend().get_window_extent().padded(_MARGIN_POINTS * ax.figure.dpi / 72)
    for line in ax.lines:
        points = line.get_transform().transform(line.get_xydata())
        if box.count_contains(points) or (
            line.get_linestyle() != "None" and Path(points).intersects_bbox(box, filled=False)
        ):
            return True
    bars = (
        x.get_transform().transform_path(path) for x in ax.collections for path in x.get_paths()
    )
    return any(bar.intersects_bbox(box, filled=False) for bar in bars)
