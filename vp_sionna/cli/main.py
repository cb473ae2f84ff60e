"""The `vp-sionna` command."""

import argparse
import atexit
import contextlib
import gc
import inspect
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import vp_sionna as vp
from vp_sionna.cli.parser import (
    CHECKED_PRECODERS,
    DEFAULT_PRECODERS,
    DEFAULT_SNR,
    attach_negative_values,
    make_parser,
    number_list,
)
from vp_sionna.environment import quiet_tensorflow
from vp_sionna.results.curves import by_user, split, swept_axis
from vp_sionna.results.files import plot_path
from vp_sionna.results.readings import Target
from vp_sionna.results.row import Row, in_order
from vp_sionna.results.settings import select
from vp_sionna.results.tables import as_report
from vp_sionna.spec import checks
from vp_sionna.spec.link import refuse_rivals
from vp_sionna.spec.measures import BY_USER, COSTS, OPTIONAL, TARGETS, check_measures, how_to_ask
from vp_sionna.sweeping.pools import WorkersFailed

_WRONG_RESULTS, _BAD_INPUT, _WORKERS_FAILED, _INTERRUPTED = 1, 2, 3, 130
_OBJECTS_PER_COLLECTION = 1_000_000


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if arguments is None:  # The process is the command's own.
        arguments = sys.argv[1:]
        _collect_garbage_rarely()
    flags = make_parser().parse_args(attach_negative_values(arguments))
    quiet_tensorflow()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            commands = {"sweep": _sweep, "merge": _merge, "check": _check}
            commands |= {"plot": _plot, "report": _report}
            return commands[flags.command](flags)
    except (ValueError, OSError, ImportError, MemoryError, WorkersFailed) as error:
        print(f"vp-sionna: error: {error}", file=sys.stderr)
        return _WORKERS_FAILED if isinstance(error, WorkersFailed) else _BAD_INPUT
    except KeyboardInterrupt:
        saved = flags.command == "sweep" and flags.out
        advice = f"; the same command goes on from {flags.out}" if saved else ""
        print(f"vp-sionna: interrupted{advice}", file=sys.stderr)
        return _INTERRUPTED


def _collect_garbage_rarely() -> None:
    """Importing and tracing make a million lasting objects, which Python would walk many times."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


@contextlib.contextmanager
def _showing_the_link() -> Iterator[None]:
    """A sweep without a progress bar only logs its link."""
    logger, handler = logging.getLogger("vp_sionna"), logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


@_showing_the_link()
def _sweep(flags: argparse.Namespace) -> int:
    _check_plot_flags(flags)
    keywords = inspect.signature(vp.sweep).parameters.keys() & vars(flags).keys()
    refuse_rivals(vars(flags))  # A large file takes a while to read.
    results = vp.sweep(
        flags.precoder or DEFAULT_PRECODERS,
        flags.snr or (None if flags.ebno else number_list(DEFAULT_SNR)),
        ebno_db=flags.ebno,
        client=flags.scheduler,
        progress=not flags.quiet,
        **{name: getattr(flags, name) for name in keywords} | {"channels": _channels(flags)},
    )
    print(results)
    if flags.channels:
        print(f"The intervals cover data, noise and {results.rows[0].interval_covers}.")
    if flags.plot:
        further = [x for x in check_measures(flags.measure, flags.rate) if x not in COSTS]
        default = {BY_USER: "user_ber"}.get(further[0], further[0]) if further else "ber"
        results.plot(flags.plot, **_looks(flags, default))
    if written := [path for path in (flags.out, flags.plot) if path]:
        print(f"Wrote {' and '.join(written)}", file=sys.stderr)
    return _WRONG_RESULTS if any(row.invalid_vectors for row in results.rows) else 0


def _looks(flags: argparse.Namespace, metric: str) -> dict[str, Any]:
    shown = {"bounds": not flags.no_bounds, "intervals": not flags.no_intervals}
    return {"metric": flags.metric or metric, "width": flags.width, **shown}


def _check_plot_flags(flags: argparse.Namespace) -> None:
    if flags.plot:
        _check_plot(flags.plot, [flags.out] if flags.out else [])
        checks.figure_width(flags.width)
    elif given := [x for x in ("metric", "width", "no_intervals") if getattr(flags, x)]:
        raise ValueError(f"--{given[0].replace('_', '-')} is for a figure; add --plot FILE")
    metric = flags.metric or "ber"
    measure, measured = metric.removeprefix("user_"), check_measures(flags.measure, flags.rate)
    needed_measures = [measure]
    if metric.startswith("user_"):
        needed_measures.append(BY_USER)
    for needed in needed_measures:
        if needed in OPTIONAL and needed not in measured:
            raise ValueError(f"--metric {metric} needs it measured; add {how_to_ask(needed)}")
    if measure not in ("ber", *COSTS) and flags.sampling == "importance":
        raise ValueError(f"importance sampling gives no {metric}; plot the ber")


def _channels(flags: argparse.Namespace) -> Any:
    options = {
        "axes": flags.axes,
        "variable": flags.variable,
        "users": flags.select_users,
        "antennas": flags.select_antennas,
        "subcarriers": flags.select_subcarriers,
        "snapshots": flags.select_snapshots,
        "normalize": flags.normalize_channels,
        "drop_empty": flags.drop_empty_channels,
        "known": flags.known and _one_or_several(flags.known),
        "known_variable": flags.known_variable,
    }
    if flags.channels is not None:
        source = _one_or_several(flags.channels)
        return vp.load_channels(source, groups=flags.num_users is not None, **options)
    if any(options.values()):
        raise ValueError(
            "--axes, --variable, --known, the --select flags, --normalize-channels and "
            "--drop-empty-channels describe a file; name it with --channels"
        )
    return None


def _one_or_several(files: list[str]) -> str | list[str]:
    """A single file holds every axis, whereas a list of files makes the first one."""
    return files[0] if len(files) == 1 else files


def _merge(flags: argparse.Namespace) -> int:
    first, *others = map(vp.Results.load, flags.results)
    merged = first.merge(*others)
    if flags.out:
        merged.save(flags.out, overwrite=flags.overwrite)
    print(merged)
    return 0


def _check(flags: argparse.Namespace) -> int:
    from vp_sionna.cli.check import check  # Loads TensorFlow.

    names = flags.precoder or CHECKED_PRECODERS
    all_agree = check(names, flags.users, flags.vectors, flags.device, flags.mode)
    return 0 if all_agree else _WRONG_RESULTS


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"vp-sionna: warning: {message}", file=sys.stderr)


def _plot(flags: argparse.Namespace) -> int:
    from vp_sionna.results.plot import plot_rows  # Matplotlib is slow to import.

    out = flags.out or Path(flags.results[0]).with_suffix(".png")
    _check_plot(out, flags.results)
    rows, files = _chosen_rows(flags)
    targets = {name: getattr(flags, name) for name in TARGETS}
    plot_rows(
        rows, out, x=flags.x, user=flags.user, targets=targets, files=files, **_looks(flags, "ber")
    )
    print(f"Wrote {out}", file=sys.stderr)
    return 0


def _report(flags: argparse.Namespace) -> int:
    target = Target.of(vars(flags))
    rows, files = _chosen_rows(flags)
    axis = flags.x or swept_axis(rows)
    curves = by_user(split(rows, axis, files)[0], flags.user, target.metric)
    print(as_report(curves, target, axis, flags.reference, flags.format))
    return 0


def _check_plot(plot: str | Path, results: list[str]) -> None:
    """Raise unless a figure can be written there without harm."""
    target = plot_path(plot)
    for path in results:
        if target == Path(path).expanduser().resolve():
            raise ValueError(f"the plot would replace the results in {path}; give it another name")


def _chosen_rows(flags: argparse.Namespace) -> tuple[list[Row], list[str]]:
    """Return the rows that meet --where and, if there are several files, the file of each."""
    paths = list(dict.fromkeys(flags.results))
    loaded = [(row, path) for path in paths for row in in_order(vp.Results.load(path).rows)]
    if not loaded:
        raise ValueError(f"there are no points in {' or '.join(paths)}; run the sweep first")
    wanted: dict[str, list] = {}
    for name, values in flags.where:
        wanted.setdefault(name, []).extend([values] if isinstance(values, str) else values)
    rows = select([row for row, _ in loaded], wanted)
    if len(paths) == 1:
        return rows, []
    file_of = {id(row): path for row, path in loaded}
    return rows, [file_of[id(row)] for row in rows]
