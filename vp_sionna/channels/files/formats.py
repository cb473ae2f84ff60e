"""Tells a file's format from its first bytes, and lists its arrays. Nothing is ever unpickled."""

import contextlib
import errno
import functools
import math
import posixpath
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from vp_sionna.channels.files import stored_array
from vp_sionna.channels.files.stored_array import MAX_VALUES, StoredArray, UnreadableFile

Listing = Iterator[tuple[str, StoredArray]]
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_IN_OCTAVE = "load it in Octave and save it again with: save -v7 FILE.mat"
_WITH_NUMPY = "load it where it was made, and save the array with numpy.save"
_OTHER_FORMATS = {
    (b"# Created by Octave", b"# name:"): f"it is in Octave's text format; {_IN_OCTAVE}",
    (b"Octave-1-",): f"it is in Octave's binary format; {_IN_OCTAVE}",
    (b"\x1f\x8b",): f"it is compressed with gzip; unpack it, or if it is Octave's, {_IN_OCTAVE}",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): f"it is a pickle; {_WITH_NUMPY}",
    (b"version https://git-lfs",): "it is a Git LFS pointer; fetch the data with: git lfs pull",
}


def list_arrays(path: Path, magic: bytes, resources: contextlib.ExitStack) -> tuple[dict, bool]:
    """Return the arrays by name, and whether the format drops last axes of size 1.

    The arrays stay readable as long as `resources` is open.
    """
    has_mat_header = magic.startswith(b"MATLAB") or magic[124:] in (b"\x00\x01IM", b"\x01\x00MI")
    if magic.startswith(b"\x93NUMPY"):
        return {"array": stored_array.in_npy(lambda: path.open("rb"), path)}, False
    if magic.startswith(b"PK"):
        return dict(_npz(resources.enter_context(zipfile.ZipFile(path)))), False
    if magic.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        file = resources.enter_context(_open_hdf5(path))
        members = _members(file)
        is_octave = any("OCTAVE_NEW_FORMAT" in item.attrs for _, item in members)
        walk = _matlab_value if has_mat_header else _octave_value if is_octave else _plain_value
        arrays = dict(x for member in members for x in walk(*member))
        return arrays | dict(_soft_links(file, arrays)), has_mat_header or is_octave
    if has_mat_header or _is_matlab_v4(magic):
        return dict(_matlab_before_v73(path)), True
    for starts, description in _OTHER_FORMATS.items():
        if magic.startswith(starts):
            raise UnreadableFile(description)
    found = "it is no .npy, .npz, .mat or HDF5 file" if magic else "it is empty"
    raise UnreadableFile(f"{found}; export the channels in one of the formats of numpy or MATLAB")


def _is_matlab_v4(magic: bytes) -> bool:
    """Version 4 has no mark. It starts with five integers and a name that ends in a zero."""
    for byte_order, machine in ("<", 0), (">", 1000):
        code, _, _, has_imaginary, length = struct.unpack(f"{byte_order}5i", magic[:20].ljust(20))
        if 0 <= code - machine <= 52 and has_imaginary in (0, 1) and 1 < length <= 64:
            return magic[19 + length : 20 + length] == b"\0"
    return False


def _npz(archive: zipfile.ZipFile) -> Listing:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise UnreadableFile(f"it is an archive without NumPy arrays; unpack it, or {_WITH_NUMPY}")
    for member in members:
        yield member[:-4], stored_array.in_npy(functools.partial(archive.open, member))


def _matlab_before_v73(path: Path) -> Listing:
    for source, (name, shape, matlab_class) in _matlab_headers(path):
        is_container = matlab_class in ("struct", "cell")
        # A container's header does not give the size of its contents; the file's size must do.
        if is_container and path.stat().st_size > 16 * MAX_VALUES:
            shape = (path.stat().st_size // 16,)
        has_numbers = is_container or matlab_class.startswith(_MATLAB_NUMBERS)
        if matlab_class == "sparse":
            yield name, StoredArray(shape, "sparse")
        elif has_numbers and math.prod(shape) > MAX_VALUES and not name.startswith("__"):
            yield name, StoredArray(shape, "unread")
        elif has_numbers and not name.startswith("__"):
            yield from _loaded_value(name, scipy.io.loadmat(source, variable_names=[name])[name])


def _matlab_headers(path: Path) -> list[tuple[Any, tuple[str, tuple[int, ...], str]]]:
    """Return each variable's name, shape and class, with the file to load it from."""
    try:
        return [(path, header) for header in scipy.io.whosmat(path)]
    except TypeError:
        # SciPy cannot list strings, tables and other objects, which it calls "None".
        with path.open("rb") as file:
            parts = scipy.io.matlab.varmats_from_mat(file)
        return [(part, scipy.io.whosmat(part)[0]) for name, part in parts if name != "None"]


def _loaded_value(name: str, value: Any) -> Listing:
    """Return the numeric arrays in `value`, named as in MATLAB: data{2}.channel or c(3).coeff."""
    objects = scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction
    if not isinstance(value, np.ndarray) or isinstance(value, objects):
        return
    if value.dtype.names or value.dtype.kind == "O":
        for number, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                yield from _loaded_value(f"{name}{{{number}}}", item)
            for field in value.dtype.names or ():
                yield from _loaded_value(_field_name(name, number, value.size, field), item[field])
    elif value.dtype.kind in "iufc":
        yield name, stored_array.in_memory(value)


def _open_hdf5(path: Path) -> h5py.File:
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


def _members(group: h5py.Group) -> list[tuple[str, Any]]:
    # MATLAB keeps the contents of cells in "#refs#"; they are listed under their cells.
    keys = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
    return [(key, group[key]) for key in keys if not key.startswith("#")]


def _soft_links(file: h5py.File, arrays: dict[str, StoredArray]) -> Listing:
    """Return the further names that soft links give the `arrays`. No link leads to another file."""
    targets = dict(_link_targets(file))
    for link, target in targets.items():
        for _ in targets:  # A link may lead through other links, or in a circle.
            passed = next((x for x in targets if f"{target}/".startswith(f"{x}/")), None)
            if passed is None:
                break
            target = targets[passed] + target.removeprefix(passed)
        for name, array in arrays.items():
            if f"{name}/".startswith(f"{target}/"):
                yield link + name.removeprefix(target), array._replace(is_alias=True)


def _link_targets(group: h5py.Group) -> Iterator[tuple[str, str]]:
    for key in group:
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.SoftLink):
            own, target = (posixpath.join(group.name, x) for x in (key, link.path))
            yield own.lstrip("/"), posixpath.normpath(target).lstrip("/")
        elif (
            isinstance(link, h5py.HardLink) and key[0] != "#" and isinstance(group[key], h5py.Group)
        ):
            yield from _link_targets(group[key])


def _plain_value(name: str, item: Any) -> Listing:
    if isinstance(item, h5py.Group):
        for key, member in _members(item):
            yield from _plain_value(f"{name}/{key}", member)
    elif isinstance(item, h5py.Dataset) and item.shape is not None:
        yield name, stored_array.in_hdf5(item, is_reversed=False)


def _matlab_value(name: str, item: Any) -> Listing:
    matlab_class = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
    if "MATLAB_sparse" in item.attrs:
        yield name, StoredArray((), "sparse")
    elif isinstance(item, h5py.Group):
        for field, value in _members(item):
            yield from _matlab_field(name, field, value)
    elif _holds_references(item):
        for number, reference in enumerate(np.ravel(item[()]), 1):
            yield from _matlab_value(f"{name}{{{number}}}", item.file[reference])
    elif matlab_class.startswith(_MATLAB_NUMBERS) and "MATLAB_empty" not in item.attrs:
        yield name, stored_array.in_hdf5(item, is_reversed=True)


def _matlab_field(struct: str, field: str, value: Any) -> Listing:
    # A field of a struct array is stored as a cell is, but has no class of its own.
    if not _holds_references(value) or "MATLAB_class" in value.attrs:
        yield from _matlab_value(f"{struct}.{field}", value)
        return
    for number, reference in enumerate(np.ravel(value[()]), 1):
        for suffix, array in _matlab_value("", value.file[reference]):
            yield _field_name(struct, number, value.size, field) + suffix, array
            yield f"{struct}.{field}{{{number}}}{suffix}", array._replace(is_alias=True)


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None


def _octave_value(name: str, group: h5py.Group) -> Listing:
    """Octave stores each value as a group of its `type` and its `value`."""
    kind, value = group["type"][()].decode(), group.get("value")
    is_dense = isinstance(value, h5py.Dataset) and "OCTAVE_EMPTY_MATRIX" not in value.attrs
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
                yield from _octave_value(_field_name(name, number, len(cells), field), cell)
    elif kind.startswith("sparse"):
        yield name, StoredArray((), "sparse")
    elif is_dense and kind.endswith(("matrix", "scalar")) and "bool" not in kind:
        yield name, stored_array.in_hdf5(value, is_reversed=True)


def _octave_cells(value: Any) -> list[h5py.Group]:
    keys = [key for key in value if key != "dims"] if isinstance(value, h5py.Group) else []
    return [value[key] for key in sorted(keys, key=lambda key: int(key[1:]))]


def _field_name(struct: str, number: int, size: int, field: str) -> str:
    """Return MATLAB's spelling of a field of element `number` in a struct array."""
    return f"{struct}.{field}" if size == 1 else f"{struct}({number}).{field}"
