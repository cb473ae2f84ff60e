"""The built-in precoders and their options, each listed once. Free of TensorFlow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from vp_sionna.spec import checks

PRECODERS = {
    "zf": "ZFPrecoder",
    "mmse": "MMSEPrecoder",
    "thp": "THPPrecoder",
    "qrdm": "QRDMPrecoder",
    "fse": "FSEPrecoder",
    "se": "SpherePrecoder",
}


class Option(NamedTuple):
    """A keyword of precoder layers, and so a setting after the colon of a name."""

    check: Callable[[str, Any], Any]
    owners: tuple[str, ...] = tuple(PRECODERS)
    symbol: str = ""
    """The paper's letter for it."""
    unrecorded: tuple[Any, ...] = ()
    """The default of an option that format 1 lacked. Recording it would bar saved results."""


def _one_of(*allowed: Any) -> Callable[[str, Any], Any]:
    return functools.partial(checks.choice, allowed=allowed)


def _whole(low: int, high: int) -> Callable[[str, Any], Any]:
    return functools.partial(checks.integer, low=low, high=high)


def _gains(name: str, values: Any) -> tuple[float, ...] | None:
    return None if values is None else checks.per_user(name, values, checks.gain)


OPTIONS = {
    "num_candidates": Option(lambda _, t: checks.candidates(t), ("thp", "qrdm", "fse", "se"), "T"),
    "num_full_levels": Option(_whole(0, 2 * checks.MAX_USERS), ("fse",), "p"),
    "num_survivors": Option(_whole(1, checks.MAX_BRANCHES), ("qrdm",), "M"),
    "mode": Option(_one_of("direct", "table"), ("fse",)),
    "max_nodes": Option(_whole(1, 2**30), ("se",)),
    "num_bits_per_symbol": Option(lambda _, bits: checks.constellations(bits)),
    "regularization": Option(functools.partial(checks.number, low=0)),
    "csi_error_variance": Option(functools.partial(checks.number, low=0)),
    "ordering": Option(_one_of("natural", "sorted")),
    "normalization": Option(_one_of("vector", "block")),
    "power_allocation": Option(_one_of("equal_snr", "equal_power"), unrecorded=("equal_snr",)),
    "user_gains": Option(_gains, unrecorded=(None,)),
    "reduction": Option(_one_of("none", "lll"), unrecorded=("none",)),
    "precision": Option(_one_of("single", "double", None)),
}


def check(name: str, value: Any) -> Any:
    """Return the checked value of the option `name`."""
    option = OPTIONS[name]
    return option.check(f"{name} ({option.symbol})" if option.symbol else name, value)
