"""Limits and checks of settings. Free of TensorFlow, so that bad flags are refused at once."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

MAX_USERS = 64
MAX_ANTENNAS = 256
MAX_CANDIDATES = 255
MAX_BRANCHES = 2**16
MAX_BLOCK_LENGTH = 2**14
MIN_SHAPED_BLOCK = 8
MAX_WORKING_VALUES = 2**30
MAX_SWEPT_VALUES = 256


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` if it is an integer from `low` to `high`."""
    is_integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if (
        isinstance(value, bool)
        or not is_integral
        or value < low
        or (high is not None and value > high)
    ):
        allowed = f"of at least {low}" if high is None else f"from {low} to the limit of {high}"
        raise ValueError(f"{name} must be an integer {allowed}, got {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` if it is a finite real number from `low` to `high`."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_real and math.isfinite(value) and low <= value <= high):
        allowed = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be a finite number {allowed}, got {value!r}")
    return float(value)


def decibels(name: str, value: Any) -> float:
    """Return `value` if it is a ratio in dB whose linear value single precision can hold."""
    return number(name, value, -200, 200)


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """Return `value` if it is one of `allowed`."""
    if value not in list(allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    return bool(choice(name, value, (True, False)))


def is_list(value: Any) -> bool:
    """Return whether `value` holds several values, as a list, a range or an array does."""
    return isinstance(value, list | tuple | range) or len(getattr(value, "shape", ())) > 0


def swept_values(name: str, values: Any, check: Callable[[str, Any], Any]) -> list[Any]:
    """Return the distinct `values`, which are one or a list, in rising order. None comes first.

    >>> swept_values("correlation", [0.1 * 3, 0, 0.3], number)
    [0.0, 0.3]
    """
    if not is_list(values):
        return [check(name, values)]
    if not 1 <= len(values) <= MAX_SWEPT_VALUES:
        raise ValueError(f"{name} lists {len(values)} values; give from 1 to {MAX_SWEPT_VALUES}")
    if any(map(is_list, values)):
        raise ValueError(f"{name} must be one value or a flat list of them, got {values!r}")
    checked = [check(name, value) for value in _listed(values)]
    distinct = sorted({round(x, 9) + 0 for x in checked if x is not None})  # + 0 turns -0 into 0.
    if None in checked:
        return [None, *distinct]
    return distinct


def per_user(name: str, values: Any, check: Callable[[str, Any], Any]) -> tuple[Any, ...]:
    """Return `values` if they are a list, each of which passes `check`."""
    if not (is_list(values) and 1 <= len(values) <= MAX_USERS):
        raise ValueError(f"{name} must be a list with one value per user, got {values!r}")
    return tuple(check(f"each of {name}", value) for value in _listed(values))


def _listed(values: Any) -> Any:
    return np.asarray(values).tolist() if hasattr(values, "shape") else values


def user_count(name: str, values: Any, num_users: int) -> None:
    """Raise if `values` is a list for another number of users."""
    if is_list(values) and len(values) != num_users:
        raise ValueError(
            f"{name} has {len(values)} values, {list(values)}, but there are {num_users} users; "
            "give one value per user"
        )


def user_gains(name: str, values: Any) -> tuple[float, ...]:
    """Return `values` if they are each user's amplitude, or 0 for one who is not scheduled."""

    def gain(each: str, value: object) -> float:
        least = 0 if value == 0 else 1e-10
        return number(each, value, least, 1e10)

    gains = per_user(name, values, gain)
    if not any(gains):
        raise ValueError(f"{name} {list(gains)} schedule nobody; give a user a gain above 0")
    return gains


def has_zero(values: Any) -> bool:
    """Return whether `values` are a list of numbers with a 0 among them."""
    return isinstance(values, list | tuple) and 0 in values


def constellations(value: Any) -> int | tuple[int, ...]:
    """Return `value` if it names one square QAM constellation, or one per user."""
    if not is_list(value):
        return bits_per_symbol(value)
    return per_user("num_bits_per_symbol", value, lambda _, bits: bits_per_symbol(bits))


def bits_per_symbol(value: Any) -> int:
    """Return `value` if it names a square QAM constellation."""
    if is_list(value) or value not in (2, 4, 6, 8, 10):
        raise ValueError(
            "num_bits_per_symbol must be 2, 4, 6, 8 or 10 (square QAM, from QPSK to 1024-QAM), "
            f"got {value!r}"
        )
    return int(value)


def candidates(value: Any) -> int:
    """Return T if the set {-a, ..., a} can have that size."""
    count = integer("num_candidates (T)", value, 1, MAX_CANDIDATES)
    if count % 2 == 0:
        raise ValueError(
            f"num_candidates (T) must be odd, as T = 2a + 1, got {count}; "
            f"use {count - 1} or {count + 1}"
        )
    return count


def user_total(value: Any) -> int:
    return integer("the number of users", value, 1, MAX_USERS)


def antenna_total(value: Any) -> int:
    return integer("the number of antennas", value, 1, MAX_ANTENNAS)


def link_size(num_users: Any, num_antennas: Any) -> tuple[int, int]:
    """Return (U, M) if M antennas can serve U users."""
    users, antennas = user_total(num_users), antenna_total(num_antennas)
    if users > antennas:
        raise ValueError(
            f"more users than antennas: {users} users need at least {users} transmit antennas, "
            f"got {antennas}; serve fewer users, or transpose a channel that is not [..., U, M]"
        )
    return users, antennas


def block_length(value: Any, normalization: str = "vector") -> int:
    """Return the number of vectors per channel draw, if it suits `normalization`."""
    length = integer("block_length", value, 1, MAX_BLOCK_LENGTH)
    if normalization == "block" and length == 1:
        raise ValueError(
            'normalization="block" over block_length = 1 is the per-vector gamma; '
            "set the block length to the number of vectors that share a gamma"
        )
    return length


def shaped_block(name: str, length: int | None) -> None:
    """Refuse a block whose gain and power would say more of its data than of its link."""
    if length is not None and length < MIN_SHAPED_BLOCK:
        raise ValueError(
            f"{name} is {length}, which is too short to measure a shaped link over; use a block "
            f"of at least {MIN_SHAPED_BLOCK} vectors, and better 64 or more"
        )


def full_expansion(num_candidates: int, num_full_levels: int, num_users: int | None = None) -> None:
    """Refuse an FSE tree that is too wide, or deeper than the link's."""
    if num_users is not None and num_full_levels > 2 * num_users:
        raise ValueError(
            f"num_full_levels (p) = {num_full_levels} exceeds the K = {2 * num_users} real levels "
            f"of {num_users} users; use p <= {2 * num_users}"
        )
    if num_candidates**num_full_levels > MAX_BRANCHES:
        raise ValueError(
            f"T^p = {num_candidates}^{num_full_levels} branches exceed the limit of "
            f"{MAX_BRANCHES}; lower T or p, or use the sphere encoder"
        )


def figure_width(inches: Any) -> float | None:
    return None if inches is None else number("width, in inches,", inches, 2, 40)
