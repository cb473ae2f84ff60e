"""Lists the arrays of a NumPy, MATLAB or HDF5 file. Nothing is ever unpickled."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io

MAX_VALUES = 2**26
_MATLAB_NUMBERS = ("double", "single")


class StoredArray(NamedTuple):
    """An array in a file, with the shape that its producer sees."""

    shape: tuple[int, ...]
    kind: str
    """One of complex, real and object, or unread if it is too large to look at."""
    read: Callable[[], np.ndarray]


def is_matlab(magic: bytes) -> bool:
    """Whether a file with these first 128 bytes is a .mat file."""
    return magic.startswith(b"MATLAB") or magic[124:] in (b"\x00\x01IM", b"\x01\x00MI")


def list_arrays(
    path: Path, magic: bytes, resources: contextlib.ExitStack
) -> Iterator[tuple[str, StoredArray]]:
    """Each array by name. They can be read until `resources` is closed."""
    if magic.startswith(b"\x93NUMPY"):
        yield "array", _npy(lambda: path.open("rb"))
    elif magic.startswith(b"PK"):
        archive = resources.enter_context(zipfile.ZipFile(path))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                yield member.filename[:-4], _npy(lambda member=member: archive.open(member))
    elif h5py.is_hdf5(path):
        yield from _hdf5("", resources.enter_context(h5py.File(path, "r")), is_matlab(magic))
    elif is_matlab(magic):
        yield from _matlab_v5(path)
    else:
        raise ValueError("its first bytes match no known format")


def _kind(dtype: np.dtype) -> str:
    if dtype.kind == "c" or _part_names(dtype):
        return "complex"
    return "real" if dtype.kind in "iuf" else "object"


def _part_names(dtype: np.dtype) -> tuple[str, ...]:
    """The fields of a compound type that holds a complex number."""
    for names in (("real", "imag"), ("re", "im"), ("r", "i")):
        if set(dtype.names or ()) == set(names):
            return names
    return ()


def _joined(values: np.ndarray) -> np.ndarray:
    names = _part_names(values.dtype)
    return values[names[0]] + 1j * values[names[1]] if names else values


def _npy(open_file: Callable[..., Any]) -> StoredArray:
    npy = np.lib.format
    with open_file() as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = header(file)

    def read() -> np.ndarray:
        with open_file() as file:
            return _joined(npy.read_array(file, allow_pickle=False))

    return StoredArray(shape, _kind(dtype), read)


def _hdf5(name: str, item: Any, from_matlab: bool) -> Iterator[tuple[str, StoredArray]]:
    if isinstance(item, h5py.Group):
        for key in item:
            # MATLAB keeps the contents of cells in "#refs#"; they are listed under their cells.
            if isinstance(item.get(key, getlink=True), h5py.HardLink) and not key.startswith("#"):
                child = f"{name}{'.' if from_matlab else '/'}{key}" if name else key
                yield from _hdf5(child, item[key], from_matlab)
    elif not isinstance(item, h5py.Dataset) or item.shape is None:
        return
    elif from_matlab and h5py.check_ref_dtype(item.dtype):
        for number, reference in enumerate(np.ravel(item[()]), 1):
            yield from _hdf5(f"{name}{{{number}}}", item.file[reference], from_matlab)
    else:
        axes = list(range(item.ndim))[:: -1 if from_matlab else 1]  # v7.3 stores them reversed.
        shape = tuple(item.shape[axis] for axis in axes)
        yield (
            name,
            StoredArray(
                shape, _kind(item.dtype), lambda: _joined(np.asarray(item[()])).transpose(axes)
            ),
        )


def _matlab_v5(path: Path) -> Iterator[tuple[str, StoredArray]]:
    for name, shape, matlab_class in scipy.io.whosmat(path):
        is_container = matlab_class in ("struct", "cell")
        # A container's header does not give the size of its contents; the file's size must do.
        if is_container and path.stat().st_size > 16 * MAX_VALUES:
            shape = (path.stat().st_size // 16,)
        if math.prod(shape) > MAX_VALUES:
            yield name, StoredArray(shape, "unread", lambda: np.empty(0))
        elif is_container or matlab_class in _MATLAB_NUMBERS:
            yield from _matlab_value(name, scipy.io.loadmat(path, variable_names=[name])[name])


def _matlab_value(name: str, value: Any) -> Iterator[tuple[str, StoredArray]]:
    """The numeric arrays in `value`, named as in MATLAB: data{2}.channel or c(3).coeff."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names or value.dtype.kind == "O":
        for number, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                yield from _matlab_value(f"{name}{{{number}}}", item)
            for field in value.dtype.names or ():
                owner = name if value.size == 1 else f"{name}({number})"
                yield from _matlab_value(f"{owner}.{field}", item[field])
    elif value.dtype.kind in "iufc":
        yield name, StoredArray(value.shape, _kind(value.dtype), lambda: value)
