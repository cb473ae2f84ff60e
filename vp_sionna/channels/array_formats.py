"""Tells a file's format from its first bytes, and lists its arrays. Nothing is ever unpickled."""

import contextlib
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from vp_sionna.channels import hdf5_files, matlab_files
from vp_sionna.channels.stored_array import Listing, StoredArray, UnreadableFile, joined, kind_of

_IN_OCTAVE = "load it in Octave and save it again with: save -v7 FILE.mat"
_WITH_NUMPY = "load it where it was made, and save the array with numpy.save"
_OTHER_FORMATS = {
    (b"# Created by Octave", b"# name:"): f"it is in Octave's text format; {_IN_OCTAVE}",
    (b"Octave-1-",): f"it is in Octave's binary format; {_IN_OCTAVE}",
    (b"\x1f\x8b",): f"it is compressed with gzip; unpack it, or if it is Octave's, {_IN_OCTAVE}",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): f"it is a pickle; {_WITH_NUMPY}",
    (b"version https://git-lfs",): "it is a Git LFS pointer; fetch the data with: git lfs pull",
}


class Contents(NamedTuple):
    """A file's arrays by name."""

    arrays: dict[str, StoredArray]
    drops_last_singletons: bool = False
    """MATLAB and Octave do."""


def list_arrays(path: Path, magic: bytes, resources: contextlib.ExitStack) -> Contents:
    """`magic` is the first 128 bytes. The arrays can be read until `resources` is closed."""
    has_mat_header = magic.startswith(b"MATLAB") or magic[124:] in (b"\x00\x01IM", b"\x01\x00MI")
    if magic.startswith(b"\x93NUMPY"):
        return Contents({"array": _npy(lambda: path.open("rb"))})
    if magic.startswith(b"PK"):
        return Contents(dict(_npz(resources.enter_context(zipfile.ZipFile(path)))))
    if magic.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        file = resources.enter_context(hdf5_files.open_hdf5(path))
        if has_mat_header:
            return Contents(dict(hdf5_files.list_matlab(file)), True)
        if hdf5_files.is_from_octave(file):
            return Contents(dict(hdf5_files.list_octave(file)), True)
        return Contents(dict(hdf5_files.list_plain(file)))
    if has_mat_header or _is_matlab_v4(magic):
        return Contents(dict(matlab_files.list_variables(path)), True)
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
        yield member[:-4], _npy(lambda member=member: archive.open(member))


def _npy(open_file: Callable[..., Any]) -> StoredArray:
    npy = np.lib.format
    with open_file() as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = header(file)

    def read() -> np.ndarray:
        with open_file() as file:
            return joined(npy.read_array(file, allow_pickle=False))

    return StoredArray(shape, kind_of(dtype), read)
