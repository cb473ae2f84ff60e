"""A row's settings by name: looking them up, choosing rows by them, and putting them in words."""

import math
from collections.abc import Mapping
from typing import Any

from vp_sionna.results.definitions import as_value, options_of
from vp_sionna.results.row import Row
from vp_sionna.results.settings import AXES, CURVE_COLUMNS, FILE_COLUMNS, LINK_COLUMNS
from vp_sionna.spec import checks
from vp_sionna.spec.names import as_text
from vp_sionna.spec.options import OPTIONS
from vp_sionna.spec.qam import constellation_name

SYMBOLS = {name: option.symbol for name, option in OPTIONS.items() if option.symbol}
_COLUMNS = ["precoder", *AXES, *LINK_COLUMNS, *FILE_COLUMNS, *CURVE_COLUMNS]
# The keywords of `vp.sweep`, its flags and the paper's letters serve as names too.
_ALIASES = {
    **{f"num_{name}": name for name in ("users", "antennas", "bits_per_symbol")},
    **{axis.removesuffix("_db"): axis for axis in AXES},
    **{symbol.lower(): name for name, symbol in SYMBOLS.items()},
}
# The words for a value, and for none.
_WORDS = {
    "snr_db": ("SNR {} dB", "no SNR"),
    "ebno_db": ("Eb/N0 {} dB", "no Eb/N0"),
    "users": ("{} users", "its own link"),
    "antennas": ("{} antennas", "its own link"),
    "block_length": ("blocks of {}", "its own blocks"),
    "zeta_db": ("zeta = {} dB", "perfect CSI"),
    "k_factor_db": ("K = {} dB", "no line of sight"),
    "correlation": ("correlation {}", "uncorrelated"),
    "sampling": ("{} sampling", ""),
    "precision": ("{} precision", ""),
    **dict.fromkeys(("precoder", "channel", "definition", "source"), ("{}", "")),
}


def traits_of(row: Row) -> dict[str, Any]:
    """The columns that say what was run, and the options in its definition."""
    options = {k: v for k, v in options_of(row.definition).items() if k not in _ALIASES}
    return options | {name: getattr(row, name) for name in _COLUMNS}


def trait_name(given: Any, rows: list[Row]) -> str:
    """The trait of `rows` that a user means.

    >>> trait_name("num-users", []), trait_name("T", [])
    ('users', 'num_candidates')
    """
    known = {*_COLUMNS, *OPTIONS}.union(*map(options_of, {row.definition for row in rows}))
    name = str(given).replace("-", "_")
    name = name if name in known and name not in _ALIASES else _ALIASES.get(name.lower(), name)
    if name not in known:
        listed = ", ".join(["precoder", *AXES, *LINK_COLUMNS, *SYMBOLS.values()])
        raise ValueError(f"there is no setting {given!r}; use {listed} or a precoder's option")
    return name


def select(rows: list[Row], wanted: Mapping[str, Any]) -> list[Row]:
    """The rows that have each `wanted` value, or one of a list of them."""
    for given, values in wanted.items():
        name, listed = trait_name(given, rows), list(values) if checks.is_list(values) else [values]
        own = [traits_of(row).get(name) for row in rows]
        present = list(dict.fromkeys(own))
        for value in listed or [values]:
            if not any(_matches(candidate, value) for candidate in present):
                raise ValueError(
                    f"no point has {given} = {as_text(value)}; choose from "
                    + ", ".join(map(as_text, present))
                )
        rows = [row for row, x in zip(rows, own) if any(_matches(x, value) for value in listed)]
    return rows


def in_words(traits: Mapping[str, Any]) -> str:
    """
    >>> in_words({"precoder": "fse", "users": 4, "antennas": 6, "zeta_db": None})
    'fse, 4x6, perfect CSI'
    """
    words = {name: _words(name, value) for name, value in traits.items()}
    if all(isinstance(traits.get(name), int) for name in ("users", "antennas")):
        words |= {"users": "", "antennas": f"{traits['users']}x{traits['antennas']}"}
    return ", ".join(dict.fromkeys(filter(None, words.values())))


def _words(name: str, value: Any) -> str:
    if name == "bits_per_symbol":
        return "QAM per user" if value is None else constellation_name(value)
    words, without = _WORDS.get(name, (SYMBOLS.get(name, name) + "={}",) * 2)
    text = f"{value:g}" if isinstance(value, float) else str(value)
    words = words.removesuffix("s") if value == 1 else words
    return (without if value is None else words).format(text)


def _matches(own: Any, wanted: Any) -> bool:
    if isinstance(wanted, str) and not isinstance(own, str):
        wanted = as_value(wanted)
    if any(value is None or isinstance(value, str) for value in (own, wanted)):
        return own == wanted
    return math.isclose(own, wanted, rel_tol=1e-6, abs_tol=1e-9)
