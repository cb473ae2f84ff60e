"""The commands that read results files: plot and report."""

import argparse
import sys
from pathlib import Path

import vp_sionna as vp
from vp_sionna.results.files import plot_path
from vp_sionna.results.row import Row, in_order
from vp_sionna.results.series import split, swept_axis
from vp_sionna.results.traits import select


def plot(flags: argparse.Namespace) -> int:
    from vp_sionna.results.plot import plot_rows  # Matplotlib is slow to import.

    out = flags.out or Path(flags.results[0]).with_suffix(".png")
    check_plot(out, flags.results)
    rows, files = _chosen_rows(flags)
    plot_rows(rows, out, None, flags.metric or "ber", flags.x, not flags.no_bounds, files)
    print(f"Wrote {out}", file=sys.stderr)
    return 0


def report(flags: argparse.Namespace) -> int:
    from vp_sionna.results import readings  # So is SciPy's interpolation.
    from vp_sionna.results.report import as_report

    target = readings.Target.of(flags.ber, flags.bler, flags.rate)
    rows, files = _chosen_rows(flags)
    axis = flags.x or swept_axis(rows)
    print(as_report(split(rows, axis, files)[0], target, axis, flags.reference, flags.format))
    return 0


def check_plot(plot: str | Path, results: list[str]) -> None:
    """Raise unless a figure can be written there without harm."""
    target = plot_path(plot)
    for path in results:
        if target == Path(path).expanduser().resolve():
            raise ValueError(f"the plot would replace the results in {path}; give it another name")


def _chosen_rows(flags: argparse.Namespace) -> tuple[list[Row], list[str]]:
    """The rows that meet --where and, if there are several files, the file of each."""
    paths = list(dict.fromkeys(flags.results))
    loaded = [(row, path) for path in paths for row in in_order(vp.Results.load(path).rows)]
    if not loaded:
        raise ValueError(f"there are no points in {' or '.join(paths)}; run the sweep first")
    wanted: dict[str, list] = {}
    for name, values in flags.where:
        wanted.setdefault(name, []).extend([values] if isinstance(values, str) else values)
    rows = select([row for row, _ in loaded], wanted)
    file_of = {id(row): path for row, path in loaded}
    return rows, [file_of[id(row)] for row in rows] * (len(paths) > 1)
