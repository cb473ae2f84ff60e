"""An array in a file, of which any entries can be read without holding the others."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np

MAX_VALUES = 2**26
_BLOCK_VALUES = 2**16
# An integer array per axis. They broadcast, and each varies along one dimension at most.
Index = tuple[np.ndarray, ...]


class Extent(NamedTuple):
    """Where an array is and how large it is, and for a stack the same of each cell."""

    place: str
    shape: tuple[int, ...]
    cells: tuple["Extent", ...]

    def size(self, axis: int) -> int:
        """Return the size along `axis`. That is 1 for a last axis that MATLAB has dropped."""
        return self.shape[axis] if axis < len(self.shape) else 1

    def cell_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Return the shape of each innermost cell, or its own shape if it is no stack."""
        if not self.cells:
            return (self.shape,)
        return tuple(shape for cell in self.cells for shape in cell.cell_shapes())


class StoredArray(NamedTuple):
    """An array with the shape that its producer sees. `read(index)` is NumPy's `array[index]`."""

    shape: tuple[int, ...]
    kind: str  # complex, real, sparse, object, or unread if it is too large to look at
    read: Any = None
    dtype: Any = None
    is_alias: bool = False  # a second name for an array that is listed under another
    place: str = ""  # its variable and its file, for messages
    cells: tuple[Extent, ...] = ()  # those along the first axis of a stack

    @property
    def extent(self) -> Extent:
        return Extent(self.place, self.shape, self.cells)


class UnreadableFile(ValueError):
    """A file that may well be sound, but cannot be read as it is. The message has the fix."""


def in_memory(values: np.ndarray) -> StoredArray:
    return _stored(values.shape, values.dtype, values.__getitem__)


def in_npy(open_file: Callable[[], IO[bytes]], path: Path | None = None) -> StoredArray:
    """A file at `path` is mapped. An archive's member is read through, which tests its checksum."""
    npy = np.lib.format
    with open_file() as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        (shape, is_fortran, dtype), start = header(file), file.tell()

    def read(index: Index) -> np.ndarray:
        if path is not None:
            return np.asarray(npy.open_memmap(path, "r"))[index]
        with open_file() as file:
            if math.prod(shape) <= 2 * np.broadcast(*index).size:
                return npy.read_array(file, allow_pickle=False)[index]
            offsets = np.ravel_multi_index(index, shape, order="F" if is_fortran else "C")
            places, values = offsets.argsort(None), np.empty(np.shape(offsets), dtype)
            wanted, _ = offsets.flat[places], file.read(start)
            for first in range(0, math.prod(shape), _BLOCK_VALUES):
                block = np.frombuffer(file.read(_BLOCK_VALUES * dtype.itemsize), dtype)
                own = slice(*wanted.searchsorted([first, first + _BLOCK_VALUES]))
                values.flat[places[own]] = block[wanted[own] - first]
            return values

    return _stored(shape, dtype, read)


def in_hdf5(dataset: h5py.Dataset, is_reversed: bool) -> StoredArray:
    """Column-major programs store the axes in reverse."""
    order = -1 if is_reversed else 1

    def read(index: Index) -> np.ndarray:
        pipeline = dataset.id.get_create_plist()
        for code, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise UnreadableFile(
                    f"it is compressed with HDF5 filter {code}, which h5py lacks; import "
                    "hdf5plugin first, or save it with gzip"
                )
        return _in_boxes(dataset, index[::order])

    return _stored(dataset.shape[::order], dataset.dtype, read)


def stack(cells: list[StoredArray], place: str = "") -> StoredArray:
    """Join `cells` along a new first axis. Each other axis is as long as in the longest cell.

    A shorter cell reads as zero beyond its end, so check a selection against the `extent` first.
    """
    if unusable := [cell for cell in cells if cell.kind not in ("real", "complex")]:
        return unusable[0]
    # MATLAB stores the zeros of a user without any path as real.
    dtype = np.result_type(*{cell.dtype for cell in cells})
    extents = tuple(cell.extent for cell in cells)
    rank = max(len(cell.shape) for cell in cells)
    longest = [max(extent.size(axis) for extent in extents) for axis in range(rank)]

    def read_cell(number: int, index: Index) -> np.ndarray:
        cell, entries = cells[number], index[1:]
        within = tuple(np.minimum(i, size - 1) for i, size in zip(entries, cell.shape))
        values = cell.read(within)
        for axis, own in enumerate(entries):
            is_beyond = own >= cell.extent.size(axis)
            if is_beyond.any():
                values = np.where(is_beyond, 0, values)
        return values

    def read(index: Index) -> np.ndarray:
        return _in_parts(index, index[0], read_cell).astype(dtype)

    return _stored((len(cells), *longest), dtype, read)._replace(place=place, cells=extents)


def _in_boxes(dataset: h5py.Dataset, index: Index) -> np.ndarray:
    """HDF5 reads evenly spaced boxes, so `index` is halved until its box is small or well used."""
    box = [range(i.min(), i.max() + 1, np.gcd.reduce(i - i.min(), None) or 1) for i in index]
    affordable = max(2 * np.broadcast(0, *index).size, math.prod(dataset.chunks or ()))
    if math.prod(map(len, box)) <= max(affordable, _BLOCK_VALUES):
        values = np.asarray(dataset[tuple(slice(r.start, r.stop, r.step) for r in box)])
        return values[tuple((i - r.start) // r.step for i, r in zip(index, box))]
    # Cut where the halves share the least storage.
    spans = [(r[-1] - r[0]) / size for r, size in zip(box, dataset.chunks or ())]
    axis = np.argmax(spans or [len(r) > 1 for r in box])
    halves = index[axis] >= box[axis][len(box[axis]) // 2]
    return _in_parts(index, halves, lambda _, own: _in_boxes(dataset, own))


def _in_parts(index: Index, labels: np.ndarray, read: Callable[[int, Index], Any]) -> np.ndarray:
    """Return the entries at `index`, with one call `read(label, part of index)` per label."""
    axis, parts = int(np.argmax(labels.shape)), []
    labels = np.resize(labels, np.broadcast(*index).shape[axis])  # One label may serve all.
    order = labels.argsort(kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        own = tuple(i if i.shape[axis] == 1 else i.take(group, axis) for i in index)
        parts.append(np.broadcast_to(read(labels[group[0]], own), np.broadcast(*own).shape))
    return np.concatenate(parts, axis).take(order.argsort(), axis)


def _stored(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Index], Any]) -> StoredArray:
    dtype = _joined(np.empty(0, dtype)).dtype
    kind = "complex" if dtype.kind == "c" else "real" if dtype.kind in "iuf" else "object"
    return StoredArray(shape, kind, lambda index: _joined(read(index)), dtype)


def _joined(values: np.ndarray) -> np.ndarray:
    """Return `values` with any compound type of two parts made complex."""
    fields = {name.lower(): name for name in values.dtype.names or ()}
    for real, imaginary in ("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"):
        if set(fields) == {real, imaginary} and values.dtype[0].kind in "iuf":
            return values[fields[real]] + 1j * values[fields[imaginary]]
    return values
