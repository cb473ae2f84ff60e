"""Users' own channels as a checked set of matrices."""

import dataclasses
import functools
import hashlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vp_sionna import checks
from vp_sionna.channels.array_files import ChosenArray, read_array
from vp_sionna.channels.axes import arrange, axis_names

_POWER_TOLERANCE_DB = 6
_SPREAD_TOLERANCE_DB = 12  # Rayleigh fading alone puts users about 5 dB apart.
_POWER_RANGE = 1e-25, 1e25  # Where single precision can still factorise.


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelSet:
    """A finite set of channels for `vp.sweep`. Make one with `load_channels`."""

    h: np.ndarray
    """[channels, U, M], complex64."""
    source: str = "an array"
    """The variable and the file that were read."""
    h_double: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """`h` before it was rounded, for precoders in double precision."""

    @functools.cached_property
    def digest(self) -> str:
        """Changes with any value of `h`."""
        digest = hashlib.sha256(str(self.h.shape).encode())
        digest.update(self.h.data)
        return digest.hexdigest()[:16]

    def __str__(self) -> str:
        return "{} channels x {} users x {} antennas from {}".format(*self.h.shape, self.source)


def load_channels(
    source: str | os.PathLike | np.ndarray,
    axes: str | Sequence[str],
    *,
    variable: str | None = None,
    users: Sequence[int] | None = None,
    antennas: Sequence[int] | None = None,
    normalize: str | None = None,
    drop_empty: bool = False,
) -> ChannelSet:
    """Load channels from a .npy, .npz, .mat or HDF5 file, or take them from an array.

    Args:
        source: the file or the array.
        axes: a name for each axis, in the order that the file's producer shows. Axes named
            "user" combine into the users, and those named "antenna" into the transmit antennas.
            One named "complex" holds the real and imaginary parts. All others form the batch.
        variable: the array to read, or "real_name,imaginary_name"; needed only if the file has
            not exactly one complex array.
        users: the users to keep, counted from 0.
        antennas: the antennas to keep, counted from 0.
        normalize: scale to unit mean power the whole set ("mean"), each user over the set
            ("user"), or each user in each channel ("user-per-channel").
        drop_empty: leave out channels that are zero for all users, such as null subcarriers.

    >>> load_channels(np.full((3, 2, 50), 1j), "antenna,user,batch").h.shape
    (50, 2, 3)
    """
    names = axis_names(axes)
    checks.choice("normalize", normalize, (None, "mean", "user", "user-per-channel"))
    if isinstance(source, str | os.PathLike):
        chosen = read_array(Path(source).expanduser(), variable, "complex" in names)
        origin = f"{chosen.variable} in {source}"
    elif variable is not None or np.ma.is_masked(source):
        raise ValueError(
            "an array is taken whole, without variable or a mask; pass just the part that you want"
        )
    else:
        chosen, origin = ChosenArray(np.asarray(source)), "an array"
    h = arrange(chosen, names)
    user_numbers = _selection("users", users, h.shape[1])
    antenna_numbers = _selection("antennas", antennas, h.shape[2])
    try:
        checks.link_size(len(user_numbers), len(antenna_numbers))
    except ValueError as error:
        raise ValueError(
            f"{error}. Check the axes {axes!r} against the shape {list(chosen.values.shape)}, or "
            "choose a subset with --select-users and --select-antennas"
        ) from None
    is_empty = _empty_channels(h, checks.flag("drop_empty", drop_empty))
    h = h[:, user_numbers[:, None], antenna_numbers]
    _check_values(h, user_numbers, is_empty)
    h = _scaled(h[~is_empty], normalize)
    _check_powers(h, normalize)
    precise = None if h.dtype.itemsize <= 8 else np.ascontiguousarray(h, np.complex128)
    return ChannelSet(np.ascontiguousarray(h, np.complex64), origin, precise)


def _selection(name: str, chosen: Sequence[int] | None, available: int) -> np.ndarray:
    if chosen is None:
        return np.arange(available)
    numbers = [checks.integer(f"each of the selected {name}", n, 0, available - 1) for n in chosen]
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"the selected {name} {numbers} hold one twice; list each once")
    return np.array(numbers)


def _empty_channels(h: np.ndarray, may_drop: bool) -> np.ndarray:
    is_empty = np.asarray(~h.any((1, 2)))
    if is_empty.all():
        raise ValueError(f"all {len(h)} channels are zero; check --variable and the file")
    if is_empty.any() and not may_drop:
        raise ValueError(
            f"{is_empty.sum()} whole channels of {len(h)} are empty, the first at index "
            f"{is_empty.argmax()}, as null subcarriers are; leave them out with "
            "--drop-empty-channels (in Python, drop_empty=True)"
        )
    return is_empty


def _check_values(h: np.ndarray, user_numbers: np.ndarray, is_empty: np.ndarray) -> None:
    is_blocked = ~h.any(-1) & ~is_empty[:, None]
    faults = {
        "a NaN or an infinity": ~np.isfinite(h).all(-1),
        "an all-zero channel (a ray tracer's mark of a user without any path)": is_blocked,
    }
    for fault, where in faults.items():
        if where.any():
            channel, user = np.argwhere(where)[0]
            raise ValueError(
                f"user {user_numbers[user]} has {fault} in channel {channel}, the first of "
                f"{where.sum()} such rows; remove them, or leave users out with --select-users"
            )


def _powers(h: np.ndarray) -> np.ndarray:
    return np.abs(h).astype(np.float64) ** 2


def _scaled(h: np.ndarray, normalize: str | None) -> np.ndarray:
    if normalize is None:
        return h
    if normalize == "user-per-channel":
        power = _powers(h).mean(-1, keepdims=True)
    else:
        per_user = np.array([np.mean(_powers(h[:, user])) for user in range(h.shape[1])])
        power = per_user[:, None] if normalize == "user" else per_user.mean()
    return h * np.asarray(power**-0.5, np.promote_types(h.real.dtype, np.float32))


def _check_powers(h: np.ndarray, normalize: str | None) -> None:
    powers = _powers(h).mean(-1)
    mean_power = powers.mean()
    if not _POWER_RANGE[0] < mean_power < _POWER_RANGE[1]:
        raise ValueError(
            f"the channels have mean power {mean_power:.3g}, too far from 1 to compute with; "
            'pass --normalize-channels (in Python, normalize="mean")'
        )
    shift_db = -10 * np.log10(mean_power)
    spread_db = 10 * np.log10(np.median(powers.max(1) / powers.min(1)))
    spread = f"within a channel the users are typically {spread_db:.0f} dB apart"
    mend = "pass --normalize-channels mean, user or user-per-channel (in Python, normalize=)"
    if abs(shift_db) > _POWER_TOLERANCE_DB:
        warnings.warn(
            f"the channels have mean power {mean_power:.3g}, not 1, as when path loss is included, "
            f"and {spread}. SNR = 1/no, so the curves shift by {shift_db:+.0f} dB; to scale them, "
            f"{mend}",
            stacklevel=3,
        )
    elif spread_db > _SPREAD_TOLERANCE_DB and normalize != "mean":
        warnings.warn(
            f"{spread}, so the weakest will decide the BER. To level them, pass "
            '--normalize-channels user-per-channel (in Python, normalize="user-per-channel"); '
            '"mean" keeps them as they are, without this warning',
            stacklevel=3,
        )
