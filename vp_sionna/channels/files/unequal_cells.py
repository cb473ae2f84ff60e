"""Checks that stacked cells or files of unequal length hold all that is selected of them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from vp_sionna.channels.files.axes import role_of
from vp_sionna.channels.files.stored_array import Extent

_SELECTABLE = "user", "antenna", "subcarrier", "snapshot"


def check_numbering(stacked: Extent, names: list[str]) -> None:
    """Raise if the number of a user or of an antenna would depend on the length of the cells."""
    for axis, longest in enumerate(stacked.shape):
        role = role_of(names[axis])
        outer_sizes = [size for size, x in zip(stacked.shape[:axis], names) if role_of(x) == role]
        if role == "batch" or math.prod(outer_sizes) == 1:
            continue
        length, place = _shortest(stacked, axis)
        if length < longest:
            raise ValueError(
                f"{place} has length {length} on the axis {names[axis]!r}, where others have up to "
                f"{longest}. That axis combines with an earlier one, so the {role}s cannot be "
                f"numbered; save the same number of {role}s in each"
            )


def check_held(stacked: Extent, names: list[str], needed: Sequence[np.ndarray]) -> None:
    """Raise unless each cell that is `needed` holds the entries that are, along each axis."""
    for axis in range(len(stacked.shape)):
        length, place = _shortest(stacked, axis, needed)
        if length <= needed[axis].max():
            raise ValueError(
                f"{place} has length {length} on the axis {names[axis]!r}, but entries up to "
                f"{needed[axis].max()} are to be read; {_advice(stacked, names, axis, length)}"
            )


def shortfall(stacked: Extent, names: list[str], axis: int) -> str | None:
    """Describe the cell that is shortest along `axis`, or return None if all are equally long."""
    length, place = _shortest(stacked, axis)
    if length == stacked.size(axis):
        return None
    advice = _advice(stacked, names, axis, length)
    return f"{place} has length {length} on the axis {names[axis]!r}; {advice}"


def _shortest(
    stacked: Extent, axis: int, needed: Sequence[np.ndarray] | None = None
) -> tuple[int, str]:
    return min(_lengths(stacked, axis, needed), key=lambda found: found[0])


def _lengths(
    extent: Extent, axis: int, needed: Sequence[np.ndarray] | None
) -> Iterator[tuple[int, str]]:
    """Yield the length along `axis`, and the place, of each cell or of each that is `needed`."""
    if axis == 0 or not extent.cells:
        yield extent.size(axis), extent.place
    elif needed is None:
        for cell in extent.cells:
            yield from _lengths(cell, axis - 1, None)
    else:
        for number in needed[0]:
            yield from _lengths(extent.cells[number], axis - 1, needed[1:])


def _transposed_pair(stacked: Extent) -> tuple[Extent, Extent] | None:
    """Return two cells that have the same sizes in another order, if there are any."""
    first_with_sizes: dict[tuple[int, ...], Extent] = {}
    for cell in stacked.cells:
        first = first_with_sizes.setdefault(tuple(sorted(cell.shape)), cell)
        if first.shape != cell.shape:
            return first, cell
    return None


def _advice(stacked: Extent, names: list[str], axis: int, length: int) -> str:
    if pair := _transposed_pair(stacked):
        first, other = (f"{cell.place} has shape {list(cell.shape)}" for cell in pair)
        return f"{first} and {other}, so one of them may be transposed; save both in one order"
    name, role = names[axis].removesuffix("s"), role_of(names[axis])
    if role == "part":
        return "give each the real and the imaginary part"
    if role != "batch":  # Users and antennas are counted over all their axes.
        inner_axes = range(axis + 1, len(names))
        length *= math.prod(stacked.size(n) for n in inner_axes if role_of(names[n]) == role)
    renaming = ""
    if name not in _SELECTABLE:
        name = "subcarrier" if {"snapshot", "snapshots"} & set(names) else "snapshot"
        renaming = f"call that axis {name}, and "
    return (
        f"{renaming}select a part that all of them hold, such as --select-{name}s 0:{length - 1} "
        f"(in Python, {name}s=range({length}))"
    )
