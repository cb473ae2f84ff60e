"""Chooses and reads the one array that a user means in a file."""

import contextlib
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from vp_sionna.channels.array_formats import list_arrays
from vp_sionna.channels.stored_array import MAX_VALUES, StoredArray, UnreadableFile

_READ_ERRORS = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
_DAMAGE = (*_READ_ERRORS, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError)
# A lone struct is named without its index.
_WILDCARDS = {"{:}": r"\{(\d+)\}", "(:)": r"(?:\((\d+)\))?"}
_MAX_LISTED = 20


class ChosenArray(NamedTuple):
    """An array, with what its file says about its axes."""

    values: np.ndarray
    variable: str = ""
    drops_last_singletons: bool = False
    num_stacked_axes: int = 0
    """How many first axes come from a `{:}` or `(:)`."""


def read_array(path: Path, variable: str | None, has_parts_axis: bool) -> ChosenArray:
    """Read `variable`: a name, or "real_name,imaginary_name". None picks the only candidate."""
    with path.open("rb") as file:
        magic = file.read(128)
    with contextlib.ExitStack() as resources:
        with _reporting_damage(path):
            arrays, drops_last_singletons = list_arrays(path, magic, resources)
        if variable is None:
            names = _only_candidate(path, arrays, has_parts_axis)
        else:
            names = [name.strip() for name in variable.split(",")]
        chosen = [arrays.get(name) or _stacked(path, arrays, name) for name in names]
        _check_choice(path, arrays, chosen, has_parts_axis)
        with _reporting_damage(path):
            parts = [array.read() for array in chosen]
    values = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
    num_stacked_axes = sum(map(names[0].count, _WILDCARDS))
    return ChosenArray(values, ",".join(names), drops_last_singletons, num_stacked_axes)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except UnreadableFile as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(
            f"cannot read {path}: it is truncated or damaged ({error}); copy or export it again"
        ) from error


def _listing(arrays: dict[str, StoredArray]) -> str:
    described = [f"{name} {list(a.shape)} {a.kind}" for name, a in arrays.items() if not a.is_alias]
    return ", ".join(described[:_MAX_LISTED] + ["..."] * (len(described) > _MAX_LISTED))


def _only_candidate(path: Path, arrays: dict[str, StoredArray], has_parts_axis: bool) -> list[str]:
    def is_candidate(array: StoredArray) -> bool:
        fits = array.kind == "complex"
        if has_parts_axis:
            fits = array.kind == "real" and len(array.shape) > 2 and 2 in array.shape
        return (fits or array.kind == "unread") and not array.is_alias

    found = [name for name, array in arrays.items() if is_candidate(array)]
    if len(found) > 1:
        raise ValueError(
            f"{path} has several arrays that could be the channels: {_listing(arrays)}; pick one "
            "with --variable, where {:} or (:) in place of an index takes them all"
        )
    return found


def _stacked(path: Path, arrays: dict[str, StoredArray], name: str) -> StoredArray:
    """The arrays that `name` matches as one, with a new first axis for each wildcard."""
    pattern = re.escape(name)
    for wildcard, index in _WILDCARDS.items():
        pattern = pattern.replace(re.escape(wildcard), index)
    cells = {
        tuple(map(int, match.groups("1"))): array
        for stored, array in arrays.items()
        if (match := re.fullmatch(pattern, stored))
    }
    if not cells:
        raise ValueError(f"{path} has no variable {name!r}; it has {_listing(arrays) or 'none'}")
    grid = tuple(map(max, zip(*cells)))
    shapes = sorted({cell.shape for cell in cells.values()})
    if len(shapes) > 1 or math.prod(grid) != len(cells):
        raise ValueError(
            f"the cells of {name} in {path} differ in shape or some are empty: {len(cells)} of "
            f"{math.prod(grid)} have the shapes {shapes[:3]}; pick one by its index, or save one "
            "array"
        )
    ordered = [cells[index] for index in sorted(cells)]
    # MATLAB stores the zeros of a user without any path as real.
    kind = "complex" if any(cell.kind == "complex" for cell in ordered) else ordered[0].kind
    shape = (*grid, *shapes[0])
    return StoredArray(shape, kind, lambda: np.reshape([cell.read() for cell in ordered], shape))


def _check_choice(
    path: Path, arrays: dict[str, StoredArray], chosen: list[StoredArray], has_parts_axis: bool
) -> None:
    for array in chosen:
        if math.prod(array.shape) > MAX_VALUES:
            raise ValueError(
                f"the array in {path} has shape {list(array.shape)}, over the limit of "
                f"{MAX_VALUES} values; save a part of it"
            )
    kinds = [array.kind for array in chosen]
    if kinds not in [["complex"], ["real", "real"]] + [["real"]] * has_parts_axis:
        wanted = "real array with an axis of size 2" if has_parts_axis else "complex array"
        raise ValueError(
            f"found no {wanted} to read in {path}, which has {_listing(arrays) or 'no arrays'}; "
            "a channel cannot be real only or sparse, and pickled objects are never loaded. Name "
            "two real parts with --variable REAL,IMAG, or call the axis that holds them complex "
            "in --axes"
        )
    if len({array.shape for array in chosen}) > 1:
        raise ValueError(f"the two parts in {path} differ in shape: {_listing(arrays)}")
