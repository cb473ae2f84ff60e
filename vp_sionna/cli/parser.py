"""The flags of the command, and the values that argparse cannot read by itself."""

import argparse
import re

import vp_sionna
from vp_sionna.spec.link import SETTINGS
from vp_sionna.spec.measures import MEASURES, METRICS, OPTIONAL, TARGETS, asked_as
from vp_sionna.spec.names import parse_numbers
from vp_sionna.spec.options import PRECODERS

DEFAULT_PRECODERS = ["mmse", "thp", "fse:T=3,p=2", "qrdm:T=9,M=9"]
DEFAULT_SNR = "0:2:24"
CHECKED_PRECODERS = [*PRECODERS, "fse:ordering=sorted", "fse:reduction=lll", "fse:mode=table"]
CHECKED_PRECODERS += ["qrdm:T=3,M=40"]  # So wide a beam is sorted, even under XLA.


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of `vp-sionna` and its subcommands."""
    parser = argparse.ArgumentParser(
        prog="vp-sionna",
        description="BER sweeps of vector-perturbation precoders in the multi-user MIMO downlink.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=vp_sionna.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    sweep = command("sweep", "Measure BER curves.")
    _add_link_flags(sweep)
    _add_channel_flags(sweep)
    _add_run_flags(sweep)

    plot = command("plot", "Plot results files.")
    report = command("report", "Give the SNR that each curve needs.")
    _add_reading_flags(plot, report)
    for drawing in sweep, plot:
        _add_drawing_flags(drawing, is_sweep=drawing is sweep)

    merge = command("merge", "Pool results files that differ in their seeds.")
    merge.add_argument("results", nargs="+", metavar="CSV")
    merge.add_argument("--out", metavar="CSV", help="the pooled file (default: only print it)")
    merge.add_argument("--overwrite", action="store_true", help="replace --out if it exists")

    add = command("check", "Compare this device with float64 on the CPU, and time it.").add_argument
    add(
        "--precoder",
        action="append",
        metavar="NAME",
        help="a precoder to compare, as for sweep (default: all); the channels, measures and other "
        "layers are always compared",
    )
    add(
        "--users",
        type=int,
        default=4,
        metavar="U",
        help="the users, and as many antennas (default: 4)",
    )
    add(
        "--vectors",
        type=large_integer,
        default=10_000,
        metavar="N",
        help="the vectors in each comparison (default: 10000)",
    )
    add("--device", metavar="NAME", help="such as CPU or GPU:1 (default: that of a sweep)")
    add(
        "--mode",
        choices=("xla", "graph"),
        help="check only compiled or only uncompiled code (default: both)",
    )
    return parser


def _add_link_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "link",
        "A LIST is a value, several joined by commas, or start:step:stop. Each combination runs.",
    )
    add = group.add_argument
    add(
        "--precoder",
        action="append",
        metavar="NAME[:KEY=LIST,...]",
        help=f"{', '.join(PRECODERS)}, with T, p, M or any keyword of the layer after the colon; "
        f"repeat it for more curves (default: {' '.join(DEFAULT_PRECODERS)})",
    )
    axis = group.add_mutually_exclusive_group().add_argument
    axis("--snr", type=number_list, metavar="LIST", help=f"1/no in dB (default: {DEFAULT_SNR})")
    axis("--ebno", type=number_list, metavar="LIST", help="Eb/N0 in dB, in place of --snr")
    add(
        "--regularization",
        type=swept_numbers,
        metavar="LIST",
        help="alpha / (U no): 1 gives MMSE (default), 0 gives zero forcing, and the paper uses 2",
    )
    for name, setting in SETTINGS.items():
        flag = "--" + (setting.column or name).replace("_", "-")
        if setting.flag:
            kind = swept_numbers if setting.flag == "LIST" else number_list
            add(flag, dest=name, type=kind, metavar=setting.flag, help=setting.help)
        elif setting.flag is not None:
            add(flag, dest=name, action="store_true", help=setting.help)


def _add_drawing_flags(parser: argparse.ArgumentParser, is_sweep: bool) -> None:
    add = parser.add_argument_group("figure").add_argument
    default = "ber"
    if is_sweep:
        default += ", or the first further measure that is not a cost"
    add("--metric", choices=METRICS, help=f"what to plot (default: {default})")
    add("--no-bounds", action="store_true", help="plot no points that have only a bound")
    add("--no-intervals", action="store_true", help="plot no error bars")
    add("--width", type=float, metavar="INCHES", help="3.5 fits an IEEE column (default: 5.6)")


def _add_reading_flags(plot: argparse.ArgumentParser, report: argparse.ArgumentParser) -> None:
    for parser in plot, report:
        parser.add_argument("results", nargs="+", metavar="CSV")
        parser.add_argument(
            "--where",
            type=condition,
            action="append",
            default=[],
            metavar="SETTING=LIST",
            help="use only these points, such as snr=20 or users=2,4; repeat it for more settings",
        )
        parser.add_argument(
            "--user",
            type=lambda text: int(text) if text.isdecimal() else text,
            metavar="WHO",
            help="all, worst, or a user's number from 0 (default: the users' mean)",
        )
        add = parser.add_mutually_exclusive_group().add_argument
        for name in TARGETS:
            heading = MEASURES[name].heading
            words = f"the target {heading}"
            if name == "ber":
                words += " (default: 1e-4)"
            if parser is plot:
                words = f"with --x mean_nodes or mean_gamma, plot the SNR needed for this {heading}"
            add(f"--{name.replace('_', '-')}", type=float, metavar="X", help=words)
    add = plot.add_argument
    add(
        "--out",
        metavar="FILE",
        help=".png, .pdf, .svg, or .dat for a plain table (default: the first CSV's name, .png)",
    )
    add(
        "--x",
        metavar="SETTING",
        help="snr_db, ebno_db, a link setting such as users or zeta_db, an option such as T, or "
        "the cost mean_nodes or mean_gamma (default: the axis that was swept)",
    )
    add = report.add_argument
    add("--reference", metavar="NAME", help="give each curve's gap to this one, named as printed")
    add("--x", choices=("snr_db", "ebno_db"), help="default: the axis that was swept")
    add("--format", choices=("text", "markdown", "latex"), default="text", help="default: text")


def _add_channel_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("your own channels").add_argument
    add(
        "--channels",
        nargs="+",
        action="extend",
        metavar="FILE",
        help=".npy, .npz, .mat or HDF5; several files are stacked along the first of --axes "
        "(default: Rayleigh fading)",
    )
    add(
        "--axes",
        metavar="NAMES",
        help="a name for each axis of the array, such as antenna,user,batch; names other than "
        "user, antenna and complex (the real and imaginary parts) hold separate channels",
    )
    add("--variable", metavar="NAME", help="the array to read, or REAL,IMAG for its two parts")
    add(
        "--known",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="the transmitter's version of each channel: a second file or files, or the name of "
        "another variable in --channels (default: it knows the true channels)",
    )
    add("--known-variable", metavar="NAME", help="the array to read from the file --known")
    for name in ("users", "antennas", "subcarriers", "snapshots"):
        add(f"--select-{name}", type=number_list, metavar="LIST", help="from 0, such as 0:3 or 0,5")
    add(
        "--normalize-channels",
        nargs="?",
        const="mean",
        choices=("mean", "user", "user-per-channel"),
        help="scale the set, each user, or each user in each channel to unit mean power",
    )
    add(
        "--drop-empty-channels",
        action="store_true",
        help="leave out channels that are zero or NaN for all users, such as null subcarriers",
    )


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("measurement").add_argument
    add(
        "--rel-error",
        type=float,
        default=0.1,
        metavar="E",
        help="stop a point when half its 95%% interval is E times its BER (default: 0.1)",
    )
    add(
        "--max-vectors",
        type=large_integer,
        default=10_000_000,
        metavar="N",
        help="stop a point after this many vectors at the latest (default: 1e7)",
    )
    add(
        "--estimator",
        choices=("analytic", "count"),
        help="average exact error probabilities (default), or count errors",
    )
    add(
        "--sampling",
        choices=("plain", "importance"),
        default="plain",
        help="importance draws bad channels on purpose and weighs them, for low BERs",
    )
    add("--rate", action="store_true", help="also measure the rate that the LLRs achieve")
    add(
        "--measure",
        type=lambda text: [name.strip().lower() for name in text.split(",")],
        action="extend",
        default=[],
        metavar="NAMES",
        help=f"further measures, joined by commas: {', '.join(map(asked_as, OPTIONAL))}",
    )
    add("--seed", type=int, default=1, metavar="N", help="decides all draws (default: 1)")
    add(
        "--precision",
        choices=("single", "double"),
        help="default: single, and double where an SNR needs it",
    )

    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="CSV", help="save here while running; an existing file is continued")
    add("--overwrite", action="store_true", help="start afresh although --out exists")
    add("--plot", metavar="FILE", help="write a .png, .pdf or .svg plot, or its values as .dat")
    add("--quiet", action="store_true", help="show no progress bar")

    execution = parser.add_argument_group("execution")
    add = execution.add_argument
    add(
        "--batch-size",
        type=large_integer,
        metavar="N",
        help="the draws after which the sweep checks whether a point can stop",
    )
    add("--mode", choices=("xla", "graph"), help="default: xla only where it repays compiling")
    add = execution.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="local Dask workers, one per GPU if there are any")
    add("--scheduler", metavar="ADDRESS", help="an existing Dask cluster")


def number_list(text: str) -> list[float]:
    """Parse numbers and ranges that are joined by commas."""
    try:
        return [int(x) if x.is_integer() else x for x in parse_numbers(text)]
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def swept_numbers(text: str) -> float | list[float]:
    """Parse as `number_list` does, but keep a single number as one."""
    first, *others = values = number_list(text)
    return values if others else first


def condition(text: str) -> tuple[str, list[float] | str]:
    """Parse SETTING=VALUE, where the value is a list of numbers or else text.

    >>> condition("users=2,4"), condition("precoder=fse:T=3,p=2")
    (('users', [2, 4]), ('precoder', 'fse:T=3,p=2'))
    """
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write it as in users=4")
    try:
        return name, value if name == "precoder" else number_list(value)
    except argparse.ArgumentTypeError:
        return name, value


def large_integer(text: str) -> int:
    """Parse an integer, also in the form 1e7."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an integer such as 1000 or 1e7")


def attach_negative_values(arguments: list[str]) -> list[str]:
    """Join `--snr -10:2:0` into one word, as argparse would take the value for a flag."""
    joined: list[str] = []
    for word in arguments:
        if (
            joined
            and joined[-1].startswith("--")
            and re.match(r"-([\d.]|inf)", word, re.IGNORECASE)
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
