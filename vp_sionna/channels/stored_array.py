"""An array in a file, whatever the format."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

MAX_VALUES = 2**26


class StoredArray(NamedTuple):
    """An array with the shape that its producer sees."""

    shape: tuple[int, ...]
    kind: str
    """One of complex, real, sparse and object, or unread if it is too large to look at."""
    read: Callable[[], np.ndarray]
    is_alias: bool = False
    """A second name for an array that is listed under another."""


Listing = Iterator[tuple[str, StoredArray]]


class UnreadableFile(ValueError):
    """A file that may well be sound, but cannot be read as it is. The message has the mend."""


def kind_of(dtype: np.dtype) -> str:
    if dtype.kind == "c" or _part_names(dtype):
        return "complex"
    return "real" if dtype.kind in "iuf" else "object"


def joined(values: np.ndarray) -> np.ndarray:
    """`values` with any compound type of two parts made complex."""
    names = _part_names(values.dtype)
    return values[names[0]] + 1j * values[names[1]] if names else values


def field_name(struct: str, number: int, size: int, field: str) -> str:
    """MATLAB's spelling of a field of element `number` in a struct array."""
    return f"{struct}.{field}" if size == 1 else f"{struct}({number}).{field}"


def _part_names(dtype: np.dtype) -> tuple[str, ...]:
    fields = {name.lower(): name for name in dtype.names or ()}
    for parts in ("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"):
        if set(fields) == set(parts):
            return tuple(fields[part] for part in parts)
    return ()
