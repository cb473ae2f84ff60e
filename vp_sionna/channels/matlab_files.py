"""Lists the arrays of a .mat file from v4 to v7."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from vp_sionna.channels.stored_array import MAX_VALUES, Listing, StoredArray, field_name, kind_of

_NUMBERS = ("double", "single", "int", "uint")


def list_variables(path: Path) -> Listing:
    for source, (name, shape, matlab_class) in _headers(path):
        is_container = matlab_class in ("struct", "cell")
        # A container's header does not give the size of its contents; the file's size must do.
        if is_container and path.stat().st_size > 16 * MAX_VALUES:
            shape = (path.stat().st_size // 16,)
        if matlab_class == "sparse":
            yield name, StoredArray(shape, "sparse", lambda: np.empty(0))
        elif name.startswith("__") or not (is_container or matlab_class.startswith(_NUMBERS)):
            continue
        elif math.prod(shape) > MAX_VALUES:
            yield name, StoredArray(shape, "unread", lambda: np.empty(0))
        else:
            yield from _arrays_in(name, scipy.io.loadmat(source, variable_names=[name])[name])


def _headers(path: Path) -> list[tuple[Any, tuple[str, tuple[int, ...], str]]]:
    """Each variable's name, shape and class, with the file to load it from."""
    try:
        return [(path, header) for header in scipy.io.whosmat(path)]
    except TypeError:
        # SciPy cannot list strings, tables and other objects, which it calls "None".
        with path.open("rb") as file:
            parts = scipy.io.matlab.varmats_from_mat(file)
        return [(part, scipy.io.whosmat(part)[0]) for name, part in parts if name != "None"]


def _arrays_in(name: str, value: Any) -> Listing:
    """The numeric arrays in `value`, named as in MATLAB: data{2}.channel or c(3).coeff."""
    objects = scipy.io.matlab.MatlabOpaque, scipy.io.matlab.MatlabFunction
    if not isinstance(value, np.ndarray) or isinstance(value, objects):
        return
    if value.dtype.names or value.dtype.kind == "O":
        for number, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                yield from _arrays_in(f"{name}{{{number}}}", item)
            for field in value.dtype.names or ():
                yield from _arrays_in(field_name(name, number, value.size, field), item[field])
    elif value.dtype.kind in "iufc":
        yield name, StoredArray(value.shape, kind_of(value.dtype), lambda: value)
