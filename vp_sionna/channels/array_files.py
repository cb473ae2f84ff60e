"""Chooses and reads the one complex array that a user means in a file."""

import contextlib
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

from vp_sionna.channels.array_formats import MAX_VALUES, StoredArray, is_matlab, list_arrays

_READ_ERRORS = (OSError, EOFError, ValueError, TypeError, IndexError, KeyError, RuntimeError)
_DAMAGE = (*_READ_ERRORS, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError)


def read_complex_array(path: Path, variable: str | None) -> tuple[np.ndarray, bool]:
    """The chosen array, and whether MATLAB saved it (and so dropped its last singleton axes).

    `variable` is a name, or "real_name,imaginary_name". None picks the only complex array.
    """
    with path.open("rb") as file:
        magic = file.read(128)
    with contextlib.ExitStack() as resources:
        with _reporting_damage(path):
            arrays = dict(list_arrays(path, magic, resources))
        if variable is not None and "{:}" in variable:
            arrays |= _stacked_cells(path, arrays, variable)
        names = _choose(path, arrays, variable)
        for name in names:
            if math.prod(arrays[name].shape) > MAX_VALUES:
                raise ValueError(
                    f"{name} in {path} has shape {list(arrays[name].shape)}, over the limit of "
                    f"{MAX_VALUES} values; save a part of it"
                )
        with _reporting_damage(path):
            parts = [arrays[name].read() for name in names]
    return (parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]), is_matlab(magic)


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(
            f"cannot read {path}: it is truncated, damaged, or not a .npy, .npz, .mat or HDF5 "
            f"file ({error}); copy or export it again"
        ) from error


def _stacked_cells(
    path: Path, arrays: dict[str, StoredArray], variable: str
) -> dict[str, StoredArray]:
    """The cells that `variable` matches, as one array with a new first axis."""
    pattern = re.escape(variable).replace(re.escape("{:}"), r"\{\d+\}")
    cells = [array for name, array in arrays.items() if re.fullmatch(pattern, name)]
    if not cells:
        return {}
    if len({cell.shape for cell in cells}) > 1:
        raise ValueError(f"the cells of {variable} in {path} differ in shape; save one array")
    # MATLAB stores the zeros of a user without any path as real.
    kind = "complex" if any(cell.kind == "complex" for cell in cells) else cells[0].kind
    shape = (len(cells), *cells[0].shape)
    return {variable: StoredArray(shape, kind, lambda: np.stack([cell.read() for cell in cells]))}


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
