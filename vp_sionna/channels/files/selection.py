"""From a variable, the names of its axes and a selection to [channels, users, antennas]."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vp_sionna.channels.files import unequal_cells
from vp_sionna.channels.files.axes import RESHAPE, role_of
from vp_sionna.channels.files.stored_array import MAX_VALUES, StoredArray
from vp_sionna.spec import checks


class Selection:
    """The numbers of the chosen channels, users and antennas, each counted over all its axes."""

    def __init__(self, parts: list[StoredArray], names: list[str], files: str | None) -> None:
        """The `files` are named as in a message. They are None for an array in memory."""
        self.parts, self.names, self.files = parts, names, files
        self.extent = parts[0].extent
        self.shape = parts[0].shape + (1,) * (len(names) - len(parts[0].shape))
        self.roles = [role_of(name) for name in names]
        sizes = self.sizes("part")
        if sizes not in ([], [2]) or (sizes and (len(parts), parts[0].kind) != (1, "real")):
            raise ValueError(
                f"the name complex is for one axis of size 2 in a real array, got size {sizes[0]} "
                f"in {parts[0].dtype} of shape {list(self.shape)}; check the order of the axes. "
                + RESHAPE
            )
        if not sizes and len(parts) == 1 and parts[0].kind != "complex":
            raise ValueError(
                f"channels must be complex, got a real-only array of {parts[0].dtype}; if an axis "
                "holds the real and imaginary parts, call it complex"
            )
        unequal_cells.check_numbering(self.extent, names)

    def sizes(self, role: str, values: Sequence | None = None) -> list:
        """Return the sizes, or the other `values`, of the axes with that role."""
        return [x for x, own in zip(values or self.shape, self.roles) if own == role]

    def numbers(self, role: str, chosen: Iterable[int] | None) -> Sequence[int]:
        """Return the checked numbers of the `chosen` users or antennas, or all of them for None."""
        return self._entries(f"{role}s", chosen, self.sizes(role, range(len(self.shape))))

    def channels(self, values_each: int, **selected: Any) -> np.ndarray:
        """Return the channels with the `selected` entries of the axes so named."""
        kept: list[Sequence[int]] = list(map(range, self.shape))
        for plural, entries in selected.items():
            axes = [n for n, name in enumerate(self.names) if name in (plural, plural[:-1])]
            if entries is not None and len(axes) != 1:
                raise ValueError(
                    f"to select {plural}, exactly one axis must be called {plural[:-1]}, but the "
                    f"axes are {','.join(self.names)}; rename one"
                )
            for axis in axes:
                kept[axis] = self._entries(plural, entries, [axis])
        count = math.prod(map(len, self.sizes("batch", kept))) * values_each
        if self.files and count > MAX_VALUES:
            raise ValueError(
                f"{count} values are selected of the shape {list(self.shape)} in {self.files}, "
                f"over the limit of {MAX_VALUES}; take fewer with --select-users, "
                "--select-antennas, --select-subcarriers or --select-snapshots"
            )
        grid = np.ix_([0], *self.sizes("batch", kept))
        return np.ravel(np.ravel_multi_index(grid, [1, *self.sizes("batch")]))

    def read(self, *chosen: Any) -> np.ndarray:
        """Return the `chosen` channels, users and antennas, as a new array [channels, U, M]."""
        needed = [[0, 1] if entries is None else entries for entries in self._index(*chosen)]
        unequal_cells.check_held(self.extent, self.names, [np.unique(x) for x in needed])
        return self.read_where_held(*chosen)

    def read_where_held(self, *chosen: Any) -> np.ndarray:
        """Read as `read` does, but take the entries beyond the end of a short cell as zeros."""
        index = self._index(*chosen)
        num_halves = 2 if "part" in self.roles else 1
        halves = [
            part.read(tuple(half if i is None else i for i in index[: len(part.shape)]))
            for part in self.parts
            for half in np.arange(num_halves).reshape(-1, 1, 1, 1)
        ]
        h = halves[0] if len(halves) == 1 else halves[0] + 1j * halves[1]
        return np.ascontiguousarray(h).reshape(tuple(map(len, chosen)))

    def place_of(self, channel: int, user: int, antenna: int) -> str:
        """Name the file or the cell that holds this entry. An array that is no stack gives ""."""
        if not self.extent.cells:
            return ""
        extent = self.extent
        for entry in self._index([channel], [user], [antenna]):
            if extent.cells and entry is not None:
                extent = extent.cells[entry.item()]
            else:
                break
        return extent.place

    def _index(self, *chosen: Any) -> list[np.ndarray | None]:
        """Return the entries along each axis, and None for the axis of the two parts."""
        index: list[np.ndarray | None] = [None] * len(self.shape)
        for role, flat in zip(("batch", "user", "antenna"), np.ix_(*chosen)):
            for axis in reversed(self.sizes(role, range(len(index)))):
                flat, index[axis] = np.divmod(flat, self.shape[axis])
        return index

    def _entries(self, plural: str, chosen: Iterable[int] | None, axes: list[int]) -> Sequence[int]:
        try:
            return _numbers(plural, chosen, math.prod(self.shape[axis] for axis in axes))
        except ValueError as error:
            # The limit in that message is the longest cell's, so the shortest is named too.
            for axis in axes:
                if shortfall := unequal_cells.shortfall(self.extent, self.names, axis):
                    raise ValueError(f"{error}. Also, {shortfall}") from None
            raise


def _numbers(name: str, chosen: Any, available: int) -> Sequence[int]:
    """Return the checked indices, in the order that `chosen` yields them; all of them for None."""
    if chosen is None:
        return range(available)
    # One more than there are must hold a fault, so an endless generator is refused too.
    given = itertools.islice(chosen, available + 1) if np.iterable(chosen) else ()
    listed = [checks.integer(f"each of the selected {name}", n, 0, available - 1) for n in given]
    if not listed:
        raise ValueError(f"the selected {name} must be a list such as [0, 2], got {chosen!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"the selected {name} {listed} hold one twice; list each once")
    return listed
