"""Lists the arrays of an HDF5 file: a plain one, MATLAB's v7.3 or Octave's."""

import errno
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from vp_sionna.channels.stored_array import (
    Listing,
    StoredArray,
    UnreadableFile,
    field_name,
    joined,
    kind_of,
)

_MATLAB_NUMBERS = (b"double", b"single", b"int", b"uint")


def open_hdf5(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES) or "already open" in str(error):
            raise UnreadableFile(
                "it is open in the program that writes it; close it there. If that program "
                "crashed, run: h5clear -s FILE"
            ) from error
        if "unable to lock" in str(error).lower():  # A file system without locks.
            return h5py.File(path, "r", locking=False)
        raise


def is_from_octave(file: h5py.File) -> bool:
    return any("OCTAVE_NEW_FORMAT" in item.attrs for _, item in _members(file))


def list_plain(group: h5py.Group, prefix: str = "") -> Listing:
    for key, item in _members(group):
        if isinstance(item, h5py.Group):
            yield from list_plain(item, f"{prefix}{key}/")
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            yield prefix + key, _stored(item, is_reversed=False)


def list_matlab(file: h5py.File) -> Listing:
    for key, item in _members(file):
        yield from _matlab_value(key, item)


def list_octave(file: h5py.File) -> Listing:
    for key, item in _members(file):
        yield from _octave_value(key, item)


def _members(group: h5py.Group) -> list[tuple[str, Any]]:
    # MATLAB keeps the contents of cells in "#refs#"; they are listed under their cells.
    return [
        (key, group[key])
        for key in group
        if isinstance(group.get(key, getlink=True), h5py.HardLink) and not key.startswith("#")
    ]


def _stored(dataset: h5py.Dataset, is_reversed: bool) -> StoredArray:
    """Column-major programs store the axes in reverse."""
    axes = list(range(dataset.ndim))[:: -1 if is_reversed else 1]

    def read() -> np.ndarray:
        pipeline = dataset.id.get_create_plist()
        for number in range(pipeline.get_nfilters()):
            code, *_ = pipeline.get_filter(number)
            if not h5py.h5z.filter_avail(code):
                raise UnreadableFile(
                    f"it is compressed with HDF5 filter {code}, which h5py lacks; import "
                    "hdf5plugin first, or save it with gzip"
                )
        return joined(np.asarray(dataset[()])).transpose(axes)

    return StoredArray(tuple(dataset.shape[axis] for axis in axes), kind_of(dataset.dtype), read)


def _matlab_value(name: str, item: Any) -> Listing:
    matlab_class = np.bytes_(item.attrs.get("MATLAB_class", b"double"))
    if "MATLAB_sparse" in item.attrs:
        yield name, StoredArray((), "sparse", lambda: np.empty(0))
    elif isinstance(item, h5py.Group):
        for field, value in _members(item):
            yield from _matlab_field(name, field, value)
    elif _holds_references(item):
        for number, reference in enumerate(np.ravel(item[()]), 1):
            yield from _matlab_value(f"{name}{{{number}}}", item.file[reference])
    elif matlab_class.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
        yield name, _stored(item, is_reversed=True)


def _matlab_field(struct: str, field: str, value: Any) -> Listing:
    # A field of a struct array is stored as a cell is, but has no class of its own.
    if not _holds_references(value) or "MATLAB_class" in value.attrs:
        yield from _matlab_value(f"{struct}.{field}", value)
        return
    for number, reference in enumerate(np.ravel(value[()]), 1):
        for suffix, array in _matlab_value("", value.file[reference]):
            yield field_name(struct, number, value.size, field) + suffix, array
            yield f"{struct}.{field}{{{number}}}{suffix}", array._replace(is_alias=True)


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _octave_value(name: str, group: h5py.Group) -> Listing:
    """Octave stores each value as a group of its `type` and its `value`."""
    kind, value = group["type"][()].decode(), group.get("value")
    if kind == "cell":
        for number, cell in enumerate(_octave_cells(value), 1):
            yield from _octave_value(f"{name}{{{number}}}", cell)
    elif kind == "scalar struct":
        for field, member in _members(value):
            yield from _octave_value(f"{name}.{field}", member)
    elif kind == "struct":
        for field, member in _members(value):
            cells = _octave_cells(member["value"])
            for number, cell in enumerate(cells, 1):
                yield from _octave_value(field_name(name, number, len(cells), field), cell)
    elif kind.startswith("sparse"):
        yield name, StoredArray((), "sparse", lambda: np.empty(0))
    elif isinstance(value, h5py.Dataset) and "OCTAVE_EMPTY_MATRIX" not in value.attrs:
        is_numeric = kind.endswith(("matrix", "scalar")) and "bool" not in kind
        if is_numeric:
            yield name, _stored(value, is_reversed=True)


def _octave_cells(value: Any) -> list[h5py.Group]:
    keys = [key for key in value if key != "dims"] if isinstance(value, h5py.Group) else []
    return [value[key] for key in sorted(keys, key=lambda key: int(key[1:]))]
