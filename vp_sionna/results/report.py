"""A table of the SNR that each curve needs, as text, Markdown or LaTeX."""

import math
import re
import warnings

from vp_sionna.results.readings import NotReached, Reading, Target, difference, required_snr
from vp_sionna.results.series import Series
from vp_sionna.results.table import aligned

_LATEX_WORDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    # After a row's end, these would be taken for its arguments.
    **{mark: f"{{{mark}}}" for mark in "[*"},
}


def as_report(
    curves: list[Series], target: Target, axis: str, reference: str | None, style: str
) -> str:
    """One line per curve. Those that miss the `target` are warned of, unless all do."""
    references = [_reference_of(curve, curves, reference) for curve in curves] if reference else []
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
    for number, (curve, reading) in enumerate(zip(curves, readings)):
        cells = _cells(reading, "z.2f") if reading else [misses[number].in_brief, "-"]
        table.append([curve.name, *cells])
    if reference:
        table[0] += [f"gap to {reference}, dB", "95% interval"]
    for number, other in enumerate(references):
        own, theirs = readings[number], None if other is None else readings[other]
        if own and theirs and other != number:
            table[number + 1] += _cells(difference(own, theirs), "+z.2f")
        else:
            table[number + 1] += ["-", "-"]
    return {"text": aligned, "markdown": _as_markdown, "latex": _as_latex}[style](table)


def _reference_of(curve: Series, curves: list[Series], reference: str) -> int | None:
    """The curve of that name; of a precoder's several, the one on the same link."""
    named = [n for n, other in enumerate(curves) if other.name == reference] or [
        n for n, other in enumerate(curves) if other.rows[0].precoder == reference
    ]
    if not named:
        names = list(dict.fromkeys(other.rows[0].precoder for other in curves))
        raise ValueError(f"there is no curve {reference!r} to compare with; choose from {names}")
    if len(named) > 1:
        link = curve.rows[0].link, curve.rows[0].channel
        named = [n for n in named if (curves[n].rows[0].link, curves[n].rows[0].channel) == link]
    if len(named) > 1:
        names = [curves[n].name for n in named]
        raise ValueError(f"{reference!r} stands for several curves on a link; choose from {names}")
    return named[0] if named else None


def _cells(reading: Reading, form: str) -> list[str]:
    value, low, high = (f"{x:{form}}" if math.isfinite(x) else "open" for x in reading)
    return [value, f"{low} to {high}"]


def _as_markdown(table: list[list[str]]) -> str:
    lines = [[re.sub(r"([\\`*_\[\]<>|$~&])", r"\\\1", cell) for cell in line] for line in table]
    lines.insert(1, ["---", *["---:"] * (len(table[0]) - 1)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _as_latex(table: list[list[str]]) -> str:
    def as_text(cell: str) -> str:
        return "".join(_LATEX_WORDS.get(mark, mark) for mark in cell)

    def with_minus_signs(cell: str) -> str:
        return re.sub(r"-(?=\d)", "$-$", cell)

    lines = [[as_text(cell) for cell in table[0]]]
    lines += [[as_text(name), *map(with_minus_signs, cells)] for name, *cells in table[1:]]
    header, *body = (" & ".join(line) + r" \\" for line in lines)
    start = rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}"
    return "\n".join([start, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"])
