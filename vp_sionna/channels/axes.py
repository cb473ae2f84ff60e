"""From an array and the user's names for its axes to [channels, users, antennas]."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from vp_sionna.channels.array_files import ChosenArray
from vp_sionna.spec import checks

_ROLES = {
    "user": "user",
    "users": "user",
    "antenna": "antenna",
    "antennas": "antenna",
    "complex": "complex",
}
_LOOKS_LIKE_A_ROLE = re.compile(r"(^|[^a-z])(n?[rt]x|ant|user|usr|ue)")


def axis_names(axes: str | Sequence[str]) -> list[str]:
    """The checked names, in lower case."""
    given = axes.split(",") if isinstance(axes, str) else list(axes or ())
    names = [name.strip().lower() for name in given]
    if not {"user", "antenna"} <= set(map(_role, names)) or not all(names):
        raise ValueError(
            f"axes must name every axis, with at least one 'user' and one 'antenna', got {axes!r}; "
            "for example --axes antenna,user,batch"
        )
    return names


def selection(name: str, chosen: Sequence[int] | None, available: int) -> np.ndarray:
    """The checked indices; all of them for None."""
    if chosen is None:
        return np.arange(available)
    if not (checks.is_list(chosen) and len(chosen)):
        raise ValueError(f"the selected {name} must be a list such as [0, 2], got {chosen!r}")
    numbers = [checks.integer(f"each of the selected {name}", n, 0, available - 1) for n in chosen]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"the selected {name} {numbers} hold one twice; list each once")
    return np.array(numbers)


def arrange(
    chosen: ChosenArray, names: list[str], kept: Mapping[str, Sequence[int] | None]
) -> np.ndarray:
    """The complex channels, [channels, U, M], with only the `kept` entries of the axes so named."""
    array = _with_an_axis_per_name(chosen, names)
    for name, entries in kept.items():
        if entries is not None:
            axis = _axis_called(name, names)
            array = array.take(selection(f"{name}s", entries, array.shape[axis]), axis)
    for name, size in zip(names, array.shape):
        if size > 1 and _role(name) == "batch" and _LOOKS_LIKE_A_ROLE.search(name):
            warnings.warn(
                f"the axis {name!r} of size {size} is taken as separate channels; if it runs over "
                "users or transmit antennas, call it user or antenna",
                stacklevel=3,
            )
    roles = [_role(name) for name in names]
    if "complex" in roles:
        array = _join_parts(array, roles)
    elif array.dtype.kind != "c":
        raise ValueError(
            f"channels must be complex, got a real-only array of {array.dtype}; if an axis holds "
            "the real and imaginary parts, call it complex"
        )
    groups = [
        [axis for axis, role in enumerate(roles) if role in wanted]
        for wanted in (("batch", "complex"), ("user",), ("antenna",))
    ]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _axis_called(name: str, names: list[str]) -> int:
    axes = [axis for axis, own in enumerate(names) if own in (name, f"{name}s")]
    if len(axes) != 1:
        raise ValueError(
            f"to select {name}s, exactly one axis must be called {name}, but the axes are "
            f"{','.join(names)}; rename one"
        )
    return axes[0]


def _role(name: str) -> str:
    return _ROLES.get(name, "batch")


def _with_an_axis_per_name(chosen: ChosenArray, names: list[str]) -> np.ndarray:
    array, stacked = chosen.values, chosen.num_stacked_axes
    if chosen.drops_last_singletons and len(names) > array.ndim:
        array = array.reshape(array.shape + (1,) * (len(names) - array.ndim))
    elif len(names) == array.ndim - stacked + 1 and stacked > 1:
        array = array.reshape(-1, *array.shape[stacked:])
    if array.ndim != len(names) or array.size == 0:
        raise ValueError(
            f"the array has shape {list(array.shape)}, and {len(names)} axes are named; name "
            f"each of its {array.ndim} axes, singleton ones too, and leave none empty"
        )
    if array.shape != chosen.values.shape:
        reading = ", ".join(f"{name} = {size}" for name, size in zip(names, array.shape))
        warnings.warn(
            f"{chosen.variable} has shape {list(chosen.values.shape)}, but {len(names)} axes are "
            f"named, so it is read as {reading}. If that is not what you meant, name each of its "
            f"{chosen.values.ndim} axes once",
            stacklevel=4,
        )
    return array


def _join_parts(array: np.ndarray, roles: list[str]) -> np.ndarray:
    axis = roles.index("complex")
    if roles.count("complex") > 1 or array.shape[axis] != 2 or array.dtype.kind not in "iuf":
        raise ValueError(
            "the name complex is for one axis of size 2 in a real array, got size "
            f"{array.shape[axis]} in an array of {array.dtype} with shape {list(array.shape)}; "
            "check the order of the axes"
        )
    real, imaginary = np.split(array, 2, axis)
    return real + 1j * imaginary
