"""The built-in precoders and their options, each declared once."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from vp_sionna.spec import checks

AUTO = "auto"
"""In a precoder's name, this `csi_error_variance` stands for that of each link."""


class DeclaredOption(NamedTuple):
    """A keyword of precoder layers, and so a setting after the colon of a name."""

    check: Callable[[str, Any], Any]
    default: Any = ...
    """The default, if all precoders share the option."""
    symbol: str = ""
    """The paper's letter for it."""
    is_new: bool = True
    """Whether the option came after the first release. A results file records such an option only
    if it is not at its default, so files that were saved before it existed still resume."""
    kind: str = ""
    """Its type, as the reference states it."""
    help: str = ""


def _one_of(*allowed: Any) -> Callable[[str, Any], Any]:
    return functools.partial(checks.choice, allowed=allowed)


def _integer(low: int, high: int) -> Callable[[str, Any], Any]:
    return functools.partial(checks.integer, low=low, high=high)


def _error_variance(name: str, value: object) -> float:
    if isinstance(value, str) and value == AUTO:
        raise ValueError(
            f"{name}={AUTO} needs a link, so only a sweep takes it, in a name such as "
            f'"thp:{name}={AUTO}"; give a layer a number'
        )
    return checks.number(name, value, low=0)


def _option(
    default: object, check: Callable[[str, Any], Any], kind: str, help: str, is_new: bool = True
) -> Any:
    option = DeclaredOption(check, default, is_new=is_new, kind=kind, help=help)
    return dataclasses.field(default=default, metadata={"option": option})


@dataclasses.dataclass(frozen=True)
class SharedOptions:
    """The options that every precoder takes.

    A field here becomes a keyword of each layer, a paragraph of its reference, a setting in a
    sweep's names and a part of saved files. The steps in `precoding/` read it from their options.
    """

    num_bits_per_symbol: int | tuple[int, ...] = _option(
        2,
        lambda _, bits: checks.constellations(bits),
        "int or list of int",
        "The bits in each QAM symbol: 2 (QPSK), 4, 6, 8 or 10. A list gives each user its own "
        "constellation.",
        is_new=False,
    )
    regularization: float = _option(
        1.0,
        functools.partial(checks.number, low=0),
        "float",
        "The factor in alpha = regularization * U * (no + csi_error_variance). The value 1 gives "
        "MMSE precoding, 0 gives zero forcing, and the FSE paper uses 2.",
        is_new=False,
    )
    csi_error_variance: float = _option(
        0.0,
        _error_variance,
        "float",
        "The variance of the error in each entry of h. The precoder treats that error as noise. "
        "In a sweep's names, the value auto takes it from the link.",
        is_new=False,
    )
    ordering: str = _option(
        "natural",
        _one_of("natural", "sorted", "user"),
        "str",
        'The order in which the search decides the entries of t. "natural" takes all real parts '
        'first, "user" takes one user after another, and "sorted" chooses an order for each '
        "channel.",
        is_new=False,
    )
    normalization: str = _option(
        "vector",
        _one_of("vector", "block"),
        "str",
        'With "vector", each vector has its own gamma and a power of 1. With "block", all vectors '
        "along the last leading axis share one gamma, and their mean power is 1.",
        is_new=False,
    )
    power_allocation: str = _option(
        "equal_snr",
        _one_of("equal_snr", "equal_power", "balanced"),
        "str",
        'With "equal_snr", all users receive the same amplitude. With "equal_power", each '
        'amplitude follows the user\'s channel gain. With "balanced", weak users get about the '
        "power that RZF would give them.",
    )
    user_gains: tuple[float, ...] | None = _option(
        None,
        checks.user_gains,
        "list of float or None",
        "A further factor on each user's amplitude. A user with the gain 0 is not scheduled: it "
        "gets no data and no protection from interference, and its gamma is 0.",
    )
    reduction: str = _option(
        "none",
        _one_of("none", "lll"),
        "str",
        'With "lll", the search runs in an LLL-reduced basis of the lattice. The entries of t then '
        "have no bound, and the T candidates are the integers nearest to the Babai estimate.",
    )
    receiver: str = _option(
        "classic",
        _one_of("classic", "shaped"),
        "str",
        'A "classic" receiver scales its signal and takes the modulo. A "shaped" receiver takes '
        "no modulo and uses `ShapedDemapper`; gamma is then [..., U] and makes z unbiased. It "
        'needs normalization="block".',
    )


SHARED = {field.name: field.metadata["option"] for field in dataclasses.fields(SharedOptions)}
OPTIONS = {
    "num_candidates": DeclaredOption(lambda _, t: checks.candidates(t), symbol="T", is_new=False),
    "num_full_levels": DeclaredOption(_integer(0, 2 * checks.MAX_USERS), symbol="p", is_new=False),
    "num_survivors": DeclaredOption(_integer(1, checks.MAX_BRANCHES), symbol="M", is_new=False),
    "mode": DeclaredOption(_one_of("direct", "table"), is_new=False),
    "max_nodes": DeclaredOption(_integer(1, 2**30), is_new=False),
    **SHARED,
    "precision": DeclaredOption(
        _one_of("single", "double", None),
        None,
        is_new=False,
        kind="str or None",
        help='Either "single" or "double". With None, the layer uses the precision of s and h.',
    ),
}
SYMBOLS = {name: option.symbol for name, option in OPTIONS.items() if option.symbol}

# Each name's layer, and its own options with their defaults.
PRECODERS: dict[str, tuple[str, dict[str, Any]]] = {
    "zf": ("ZFPrecoder", {"regularization": 0.0}),
    "mmse": ("MMSEPrecoder", {}),
    "round": ("RoundingPrecoder", {}),
    "thp": ("THPPrecoder", {"num_candidates": None}),
    "qrdm": ("QRDMPrecoder", {"num_candidates": 9, "num_survivors": None}),
    "fse": ("FSEPrecoder", {"num_candidates": 3, "num_full_levels": 2, "mode": "direct"}),
    "se": ("SpherePrecoder", {"num_candidates": None, "max_nodes": 100_000}),
}


@functools.cache
def defaults(precoder: str | None = None) -> Mapping[str, Any]:
    """Return the options of the precoder with that name, or those that all share."""
    own = PRECODERS[precoder][1] if precoder else {}
    return own | {name: x.default for name, x in OPTIONS.items() if x.default is not ...} | own


def unrecorded_defaults(classes: Collection[str] | None = None) -> dict[str, object]:
    """Return the defaults that a results file leaves out, for those classes or for all."""
    found = dict(defaults())
    for kind, own in PRECODERS.values():
        if classes is None or kind in classes:
            found = own | found
    return {name: value for name, value in found.items() if OPTIONS[name].is_new}


def check(name: str, value: Any, precoder: str | None = None) -> Any:
    """Return the checked value of the option `name`. None passes where it is the default."""
    if value is None and defaults(precoder).get(name, ...) is None:
        return None
    return OPTIONS[name].check(f"{name} ({SYMBOLS[name]})" if name in SYMBOLS else name, value)


def check_receiver(
    receiver: str, normalization: str, block: str = "", length: int | None = None
) -> None:
    """Raise if the shaped receiver has no block, or the one called `block` is too short."""
    if receiver != "shaped":
        return
    if normalization != "block":
        raise ValueError(
            f'receiver="shaped" takes each user\'s gain over a block, got normalization='
            f'{normalization!r}; add normalization="block" (after the colon, normalization=block)'
        )
    checks.shaped_block(block, length)


def check_swept_link(values: Mapping[str, Any], block_length: int) -> None:
    """Raise if a sweep or a model cannot run a precoder with these options."""
    checks.block_length(block_length, values["normalization"])
    check_receiver(values["receiver"], values["normalization"], "block_length", block_length)
    if checks.has_zero(values["user_gains"]):
        raise ValueError(
            f"user_gains {list(values['user_gains'])} leave a user unscheduled, whose bits would "
            "count as errors; give the link fewer users instead"
        )


def idle_in_layer(precoder: str, given: Mapping[str, Any]) -> dict[str, str]:
    """Return the options that cannot change what the layer returns, each with the reason."""
    own = {**defaults(precoder), **given}
    idle: dict[str, str] = {}
    is_reduced = own["reduction"] != "none"
    if precoder in ("zf", "mmse"):
        idle |= dict.fromkeys(("ordering", "reduction"), "a linear precoder searches nothing")
    if precoder == "round":
        idle["ordering"] = "rounding takes each level by itself"
    elif is_reduced and own["ordering"] == "user":
        idle["ordering"] = "a reduced basis mixes the users"
    if precoder == "zf":
        idle["regularization"] = "zero forcing has none"
    if is_reduced and (
        precoder == "thp" or own.get("num_full_levels") == 0 or own.get("num_survivors") == 1
    ):
        idle["num_candidates"] = "a single path through a reduced basis takes any integer"
    if own.get("num_candidates") == 1 and (own.get("num_survivors") or 1) > 1:
        idle["num_survivors"] = "T = 1 leaves one path"
    if own.get("num_candidates") == 1 and own["ordering"] != "sorted":
        idle["num_full_levels"] = "T = 1 leaves one path"
    if own.get("num_candidates") == 1 and not is_reduced:
        idle["ordering"] = "T = 1 leaves t at 0"
    return idle


def idle_in_sweep(
    precoder: str, given: Mapping[str, Any], num_users: int, has_csi_error: bool
) -> dict[str, str]:
    """Return the options that change the layer's outputs, but nothing that a sweep measures."""
    own, idle = {**defaults(precoder), **given}, {}
    if own["csi_error_variance"] == AUTO and not has_csi_error:
        idle["csi_error_variance"] = "the transmitter knows the true channel"
    if precoder == "zf" or own["regularization"] == 0:
        idle["csi_error_variance"] = "it enters only through the regularization, which is 0"
    if precoder == "zf" or (precoder == "mmse" and own["regularization"] == 0):
        idle["receiver"] = "zero forcing has neither a bias nor a t"
    if precoder in ("zf", "mmse") and own["receiver"] == "classic":
        idle["normalization"] = "a linear precoder already has one gamma per channel"
    if len(set(own["user_gains"] or ())) == 1:
        idle["user_gains"] = "only their ratios count"
    if num_users == 1:
        idle |= dict.fromkeys(("power_allocation", "ordering", "reduction"), "there is one user")
    return idle


def warn_of_idle(precoder: str, given: Mapping[str, Any], idle: Mapping[str, str]) -> None:
    """Warn of each `idle` option that is not at its default."""
    for name, value in given.items():
        if name in idle and value != defaults(precoder)[name]:
            warnings.warn(
                f"{name}={value!r} has no effect on {precoder}, as {idle[name]}; leave it out",
                stacklevel=4,
            )
