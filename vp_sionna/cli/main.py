"""The `vp-sionna` command."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import vp_sionna as vp
from vp_sionna.cli.parser import DEFAULT_PRECODERS, make_parser
from vp_sionna.cli.values import attach_negative_values
from vp_sionna.quiet import quiet_tensorflow
from vp_sionna.results.files import plot_path

_INVALID_POINTS, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = sys.argv[1:] if arguments is None else arguments
    flags = make_parser().parse_args(attach_negative_values(words))
    quiet_tensorflow()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return {"sweep": _sweep, "plot": _plot, "merge": _merge}[flags.command](flags)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"vp-sionna: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        saved = flags.command == "sweep" and flags.out
        advice = f"; the same command goes on from {flags.out}" if saved else ""
        print(f"vp-sionna: interrupted{advice}", file=sys.stderr)
        return _INTERRUPTED


def _sweep(flags: argparse.Namespace) -> int:
    if flags.plot:
        _check_plot(flags.plot, flags.out)
    results = vp.sweep(
        flags.precoder or DEFAULT_PRECODERS,
        flags.snr,
        num_users=flags.users,
        num_antennas=flags.antennas,
        block_length=flags.block_length,
        zeta_db=flags.zeta_db,
        channels=_channels(flags),
        num_bits_per_symbol=flags.bits_per_symbol,
        regularization=flags.regularization,
        precision=flags.precision,
        estimator=flags.estimator,
        rel_error=flags.rel_error,
        max_vectors=flags.max_vectors,
        seed=flags.seed,
        out=flags.out,
        overwrite=flags.overwrite,
        batch_size=flags.batch_size,
        mode=flags.mode,
        workers=flags.workers,
        client=flags.scheduler,
        progress=not flags.quiet,
    )
    print(results)
    if flags.channels:
        print(f"The intervals cover data, noise and {results.rows[0].interval_covers}.")
    if flags.plot:
        results.plot(flags.plot)
    if written := [path for path in (flags.out, flags.plot) if path]:
        print(f"Wrote {' and '.join(written)}", file=sys.stderr)
    return _INVALID_POINTS if any(row.invalid_vectors for row in results.rows) else 0


def _channels(flags: argparse.Namespace) -> Any:
    options = {
        "axes": flags.axes,
        "variable": flags.variable,
        "users": flags.select_users,
        "antennas": flags.select_antennas,
        "normalize": flags.normalize_channels,
    }
    if flags.channels is not None:
        return vp.load_channels(flags.channels, **options)
    if any(value is not None for value in options.values()):
        raise ValueError(
            "--axes, --variable, --select-users, --select-antennas and --normalize-channels "
            "describe a file; name it with --channels"
        )
    return None


def _plot(flags: argparse.Namespace) -> int:
    out = flags.out or Path(flags.results).with_suffix(".png")
    _check_plot(out, flags.results)
    vp.Results.load(flags.results).plot(out, metric=flags.metric)
    print(f"Wrote {out}", file=sys.stderr)
    return 0


def _merge(flags: argparse.Namespace) -> int:
    first, *others = map(vp.Results.load, flags.results)
    merged = first.merge(*others)
    if flags.out:
        merged.save(flags.out, overwrite=flags.overwrite)
    print(merged)
    return 0


def _check_plot(plot: str | Path, results: str | None) -> None:
    if plot_path(plot) == Path(results or "").expanduser().resolve():
        raise ValueError(f"the plot would replace the results in {results}; give it another name")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"vp-sionna: warning: {message}", file=sys.stderr)
