"""Users' own channels: from an array with named axes to a checked set of matrices."""

import dataclasses
import functools
import hashlib
import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vp_sionna import checks
from vp_sionna.channels.array_files import read_complex_array

_ROLES = {"user": "user", "users": "user", "antenna": "antenna", "antennas": "antenna"}
_POWER_TOLERANCE_DB = 6


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelSet:
    """A finite set of channels for `vp.sweep`. Make one with `load_channels`."""

    h: np.ndarray
    """[channels, U, M], complex64."""

    @functools.cached_property
    def digest(self) -> str:
        """Changes with any value of `h`."""
        digest = hashlib.sha256(str(self.h.shape).encode())
        digest.update(self.h.data)
        return digest.hexdigest()[:16]


def load_channels(
    source: str | os.PathLike | np.ndarray,
    axes: str | Sequence[str],
    *,
    variable: str | None = None,
    users: Sequence[int] | None = None,
    antennas: Sequence[int] | None = None,
    normalize: str | None = None,
) -> ChannelSet:
    """Load channels from a .npy, .npz, .mat or HDF5 file, or take them from an array.

    Args:
        source: the file or the array.
        axes: a name for each axis, in the order that the file's producer shows. Axes named
            "user" combine into the users, those named "antenna" into the transmit antennas,
            and all others into the batch.
        variable: the array to read, or "real_name,imaginary_name"; needed only if the file has
            not exactly one complex array.
        users: the users to keep, counted from 0.
        antennas: the antennas to keep, counted from 0.
        normalize: "mean" scales the set to unit mean power, and "user" scales each user to it.

    >>> load_channels(np.full((3, 2, 50), 1j), "antenna,user,batch").h.shape
    (50, 2, 3)
    """
    roles = _roles(axes)
    checks.choice("normalize", normalize, (None, "mean", "user"))
    if isinstance(source, str | os.PathLike):
        array, from_matlab = read_complex_array(Path(source), variable)
        if from_matlab:
            array = array.reshape(array.shape + (1,) * (len(roles) - array.ndim))
    else:
        array = np.asarray(source)
        if array.dtype.kind != "c":
            raise ValueError(f"channels must be complex, got a real-only array of {array.dtype}")
    h = _arrange(array, roles)
    user_numbers = _selection("users", users, h.shape[1])
    antenna_numbers = _selection("antennas", antennas, h.shape[2])
    try:
        checks.link_size(len(user_numbers), len(antenna_numbers))
    except ValueError as error:
        raise ValueError(
            f"{error}. Check the axes {axes!r} against the shape {list(array.shape)}, or choose "
            "a subset with --select-users and --select-antennas"
        ) from None
    h = h[:, user_numbers[:, None], antenna_numbers]
    _check_values(h, user_numbers)
    return ChannelSet(np.ascontiguousarray(_scaled(h, normalize), np.complex64))


def _roles(axes: str | Sequence[str]) -> list[str]:
    names = axes.split(",") if isinstance(axes, str) else list(axes or ())
    roles = [_ROLES.get(name.strip().lower(), "batch") for name in names]
    if not {"user", "antenna"} <= set(roles) or not all(name.strip() for name in names):
        raise ValueError(
            f"axes must name every axis, with at least one 'user' and one 'antenna', got {axes!r}; "
            "for example --axes antenna,user,batch"
        )
    return roles


def _arrange(array: np.ndarray, roles: list[str]) -> np.ndarray:
    if array.ndim != len(roles) or array.size == 0:
        raise ValueError(
            f"the array has shape {list(array.shape)}, and {len(roles)} axes are named; name "
            f"each of its {array.ndim} axes, singleton ones too, and leave none empty"
        )
    groups = [
        [axis for axis, role in enumerate(roles) if role == wanted]
        for wanted in ("batch", "user", "antenna")
    ]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


def _selection(name: str, chosen: Sequence[int] | None, available: int) -> np.ndarray:
    if chosen is None:
        return np.arange(available)
    numbers = [checks.integer(f"each of the selected {name}", n, 0, available - 1) for n in chosen]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"the selected {name} {numbers} hold one twice; list each once")
    return np.array(numbers)


def _check_values(h: np.ndarray, user_numbers: np.ndarray) -> None:
    faults = {
        "a NaN or an infinity": ~np.isfinite(h).all(-1),
        "an all-zero channel (a ray tracer's mark of a user without any path)": ~h.any(-1),
    }
    for fault, where in faults.items():
        if where.any():
            channel, user = np.argwhere(where)[0]
            raise ValueError(
                f"user {user_numbers[user]} has {fault} in channel {channel}, the first of "
                f"{where.sum()} such rows; remove them, or leave users out with --select-users"
            )


def _scaled(h: np.ndarray, normalize: str | None) -> np.ndarray:
    user_power = np.array(
        [np.mean(np.abs(h[:, user]).astype(np.float64) ** 2) for user in range(h.shape[1])]
    )
    mean_power = user_power.mean()
    if normalize is not None:
        power = user_power[:, None] if normalize == "user" else mean_power
        return h * np.asarray(power**-0.5, np.promote_types(h.real.dtype, np.float32))
    if abs(10 * np.log10(mean_power)) > _POWER_TOLERANCE_DB:
        warnings.warn(
            f"the channels have mean power {mean_power:.3g}, not 1, as when path loss is included, "
            f"and the users are {10 * np.log10(user_power.max() / user_power.min()):.0f} dB apart. "
            f"SNR = 1/no, so the curves shift by {-10 * np.log10(mean_power):+.0f} dB; to scale "
            'them, pass --normalize-channels (in Python, normalize="mean" or "user")',
            stacklevel=3,
        )
    return h
