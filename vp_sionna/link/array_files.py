"""Reads one complex array from a NumPy, MATLAB or HDF5 file. Nothing is ever unpickled."""

import contextlib
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import scipy.io

MAX_VALUES = 2**26
_READ_ERRORS = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
_DAMAGE = (*_READ_ERRORS, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError)
_MATLAB_NUMBERS = ("double", "single")


class StoredArray(NamedTuple):
    """An array in a file, with the shape that its producer sees."""

    shape: tuple[int, ...]
    kind: str
    """ "complex", "real", "object", or "unread" if it is too large to look at."""
    read: Callable[[], np.ndarray]


def read_complex_array(path: Path, variable: str | None) -> tuple[np.ndarray, bool]:
    """The chosen array, and whether MATLAB saved it (and so dropped its last singleton axes).

    `variable` is a name, or "real_name,imaginary_name". None picks the only complex array.
    """
    with path.open("rb") as file:
        magic = file.read(128)
    with contextlib.ExitStack() as resources:
        with _reporting_damage(path):
            arrays = dict(_list_arrays(path, magic, resources))
        names = _choose(path, arrays, variable)
        for name in names:
            if math.prod(arrays[name].shape) > MAX_VALUES:
                raise ValueError(
                    f"{name} in {path} has shape {list(arrays[name].shape)}, over the limit of "
                    f"{MAX_VALUES} values; save a part of it"
                )
        with _reporting_damage(path):
            parts = [arrays[name].read() for name in names]
    return (parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]), _is_matlab(magic)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"cannot read {path}: it is truncated, damaged, or not a .npy, .npz, .mat or HDF5 "
            f"file ({error}); copy or export it again"
        ) from error


def _is_matlab(magic: bytes) -> bool:
    return magic.startswith(b"MATLAB") or magic[124:] in (b"\x00\x01IM", b"\x01\x00MI")


def _choose(path: Path, arrays: dict[str, StoredArray], variable: str | None) -> list[str]:
    described = [f"{name} {list(array.shape)} {array.kind}" for name, array in arrays.items()]
    listing = ", ".join(described[:20] + ["..."] * (len(described) > 20)) or "no arrays"
    found = [name for name, array in arrays.items() if array.kind in ("complex", "unread")]
    if variable is None and len(found) > 1:
        raise ValueError(f"{path} has several complex arrays: {listing}; pick one with --variable")
    names = found if variable is None else [name.strip() for name in variable.split(",")]
    if any(name not in arrays for name in names):
        raise ValueError(f"{path} has no variable {variable!r}; it has {listing}")
    kinds = [arrays[name].kind for name in names]
    if kinds not in (["complex"], ["unread"], ["real", "real"]):
        raise ValueError(
            f"found no complex array to read in {path}, which has {listing}; a channel cannot be "
            "real only, and pickled objects are never loaded. Save a complex array, or name its "
            "two parts with --variable REAL,IMAG"
        )
    if len({arrays[name].shape for name in names}) > 1:
        raise ValueError(f"the two parts {variable} in {path} differ in shape: {listing}")
    return names


def _list_arrays(
    path: Path, magic: bytes, resources: contextlib.ExitStack
) -> Iterator[tuple[str, StoredArray]]:
    if magic.startswith(b"\x93NUMPY"):
        yield "array", _npy(lambda: path.open("rb"))
    elif magic.startswith(b"PK"):
        archive = resources.enter_context(zipfile.ZipFile(path))
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                yield member.filename[:-4], _npy(lambda member=member: archive.open(member))
    elif h5py.is_hdf5(path):
        yield from _hdf5(resources.enter_context(h5py.File(path, "r")), _is_matlab(magic))
    elif _is_matlab(magic):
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


def _hdf5(file: h5py.File, is_matlab: bool) -> list[tuple[str, StoredArray]]:
    found = []

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        step = -1 if is_matlab else 1  # MATLAB v7.3 stores its axes in reverse.

        def read() -> np.ndarray:
            return _joined(np.asarray(item[()])).transpose(list(range(item.ndim))[::step])

        found.append((name, StoredArray(item.shape[::step], _kind(item.dtype), read)))

    file.visititems(note)
    return found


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
