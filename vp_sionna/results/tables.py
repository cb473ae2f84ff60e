"""Results as a table, and the SNR that each curve needs as text, Markdown or LaTeX."""

import math
import warnings

import numpy as np

from vp_sionna.results.curves import Series
from vp_sionna.results.markup import as_latex, as_markdown
from vp_sionna.results.readings import (
    NotReached,
    Reading,
    Target,
    cost_at,
    difference,
    required_snr,
)
from vp_sionna.results.references import curve_to_compare, find_reference, paper_titles
from vp_sionna.results.row import ENDS, Row
from vp_sionna.results.settings import MODEL_CHANNEL, swept_columns
from vp_sionna.spec.measures import MEASURES, OPTIONAL, USER_MEASURES, declared


def as_table(rows: list[Row], axis: str) -> str:
    """Return one line per row, with the link settings that were swept and its place on `axis`."""
    has_models = any(row.channel == MODEL_CHANNEL for row in rows)
    measured = [
        "ber",
        *(name for name in declared(OPTIONAL) if any(name in row.measures for row in rows)),
    ]
    second, swept = "bler" if has_models else "counted_ber", swept_columns(map(vars, rows))
    header = ["precoder", *swept, "SNR/dB" if axis == "snr_db" else "Eb/N0/dB"]
    header += [cell for name in measured for cell in (MEASURES[name].heading, "95% interval")]
    by_user = [x for x in USER_MEASURES if any(getattr(row, f"user_{x}") for row in rows)]
    header += [f"{MEASURES[name].heading} by user" for name in by_user]
    table = [[*header, MEASURES[second].heading, "errors", "vectors", "stop"]]
    for row in rows:
        places = [getattr(row, name) for name in (*swept, axis)]
        table.append(
            [
                row.precoder,
                *("-" if value is None else f"{value:.4g}" for value in places),
                *(cell for name in measured for cell in _measure_cells(row, name)),
                *(_user_cell(row, name) for name in by_user),
                _measure_cells(row, second)[0],
                "-" if row.bit_errors is None else str(row.bit_errors),
                str(row.vectors),
                row.stop,
            ]
        )
    return _aligned(table, words=(0, len(table[0]) - 1))


def _measure_cells(row: Row, name: str) -> list[str]:
    value, low, high = np.array([getattr(row, name + end) for end in ENDS], float)
    if math.isnan(value):
        return ["-" if math.isnan(high) else f"< {high:.1e}", "-"]
    if MEASURES[name].value:
        return [f"{value:.3f}", f"{low:.3f} to {high:.3f}"]
    return [f"{value:.3e}", f"{low:.2e} to {high:.2e}"]


def _user_cell(row: Row, name: str) -> str:
    values, highs = (getattr(row, f"user_{name}{end}") or () for end in ("", "_high"))
    form = ".3f" if MEASURES[name].value else ".1e"
    cells = [f"<{high:{form}}" if x != x else f"{x:{form}}" for x, high in zip(values, highs)]
    return " ".join(cells) if np.isfinite(highs).any() else "-"


def _aligned(table: list[list[str]], words: tuple[int, ...] = (0,)) -> str:
    """Align the columns of numbers to the right, and those of `words` to the left."""
    widths = [max(map(len, column)) for column in zip(*table)]
    pads = [str.ljust if number in words else str.rjust for number in range(len(widths))]
    return "\n".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, line, widths)).rstrip()
        for line in table
    )


def as_report(
    curves: list[Series], target: Target, axis: str, reference: str | None, style: str
) -> str:
    """Return one line per curve. Those that miss the `target` are warned of, unless all do."""
    named = find_reference(reference, curves) if reference else None
    compared = [curve_to_compare(curve, curves, named) for curve in curves] if named else []
    readings: list[Reading | None] = []
    misses: dict[int, NotReached] = {}
    for number, curve in enumerate(curves):
        try:
            readings.append(required_snr(curve, target))
        except NotReached as miss:
            readings.append(None)
            misses[number] = miss
    if not any(readings):
        lines = [f"no curve reaches {target} between two points:", *map(str, misses.values())]
        raise NotReached("\n".join(lines))
    for reason in misses.values():
        warnings.warn(str(reason), stacklevel=2)

    title = f"{'SNR' if axis == 'snr_db' else 'Eb/N0'} for {target}, dB"
    table = [["curve", title, "95% interval"]]
    names = paper_titles(curves) if style == "latex" else [curve.name for curve in curves]
    for number, (name, reading) in enumerate(zip(names, readings)):
        cells = _cells(reading, "z.2f") if reading else [misses[number].in_brief, "-"]
        table.append([name, *cells])
    if named:
        name = named.title if style == "latex" else named.name
        table[0] += [f"gap to {name}, dB", "95% interval"]
    for number, other in enumerate(compared):
        own, theirs = readings[number], None if other is None else readings[other]
        if own and theirs and other != number:
            table[number + 1] += _cells(difference(own, theirs), "+z.2f")
        else:
            table[number + 1] += ["-", "-"]
    if any("mean_nodes" in row.measures for curve in curves for row in curve.rows):
        for line, cell in zip(table, _nodes_column(curves, readings), strict=True):
            line.append(cell)
    return {"text": _aligned, "markdown": as_markdown, "latex": as_latex}[style](table)


def _nodes_column(curves: list[Series], readings: list[Reading | None]) -> list[str]:
    """Return the heading, and each curve's nodes at the SNR that it needs."""
    cells, heading = [], "nodes"
    for curve, reading in zip(curves, readings):
        nodes = cost_at(curve, "mean_nodes", reading[0]) if reading else math.nan
        cells.append("-" if math.isnan(nodes) else f"{nodes:.1f}")
        if nodes > 0 and curve.rows[0].defined.options.get("reduction") == "lll":
            heading = "nodes (LLL not counted)"
    return [heading, *cells]


def _cells(reading: Reading, form: str) -> list[str]:
    """An infinite limit lies beyond the sweep."""
    value, low, high = (f"{x:{form}}" for x in reading)
    words = {(True, True): f"{low} to {high}", (True, False): f"at least {low}"}
    words |= {(False, True): f"at most {high}", (False, False): "beyond the sweep"}
    return [value, words[math.isfinite(reading[1]), math.isfinite(reading[2])]]
