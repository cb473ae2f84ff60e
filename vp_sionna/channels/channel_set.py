"""Users' own channels as a checked set of matrices."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vp_sionna.channels.array_files import ChosenArray, read_array
from vp_sionna.channels.axes import arrange, axis_names, selection
from vp_sionna.channels.powers import check_powers, row_powers, scaled
from vp_sionna.spec import checks

_DRAW_GROUPS = "draw random groups with --users (in Python, groups=True)"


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

    @functools.cached_property
    def is_blocked(self) -> np.ndarray:
        """Where a user has no path at all, [channels, U]."""
        return np.asarray(~self.h.any(-1))

    @functools.cached_property
    def user_powers(self) -> np.ndarray:
        """Each user's mean of |h|^2 where it is not blocked, [U]."""
        if not self.is_blocked.any():
            return np.asarray(np.mean(np.abs(self.h) ** 2, (0, 2), dtype=np.float64))
        return row_powers(self.h).mean(0).filled(0)

    @functools.cached_property
    def mean_power(self) -> float:
        """That of a user who is drawn as a sweep draws it."""
        return float(row_powers(self.h).mean(1).mean())

    def check_group(self, num_users: int) -> None:
        """Raise unless each channel has that many users who are not blocked."""
        counts = (~self.is_blocked).sum(1)
        if counts.min() < num_users:
            raise ValueError(
                f"{num_users} users are to be served, but channel {counts.argmin()} has only "
                f"{counts.min()} of {self.h.shape[1]} that are not blocked (all-zero); lower "
                "--users, or leave such channels out"
            )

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
    subcarriers: Sequence[int] | None = None,
    snapshots: Sequence[int] | None = None,
    groups: bool = False,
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
        subcarriers: the entries to keep of the axis named "subcarrier", counted from 0.
        snapshots: the same for the axis named "snapshot".
        groups: take the users as locations, of which a sweep serves `num_users` at random in each
            draw. There may then be any number of them, and blocked (all-zero) ones are skipped.

    >>> load_channels(np.full((3, 2, 50), 1j), "antenna,user,batch").h.shape
    (50, 2, 3)
    """
    names = axis_names(axes)
    checks.flag("groups", groups)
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
    h = arrange(chosen, names, {"subcarrier": subcarriers, "snapshot": snapshots})
    user_numbers = selection("users", users, h.shape[1])
    antenna_numbers = selection("antennas", antennas, h.shape[2])
    try:
        checks.link_size(1 if groups else len(user_numbers), len(antenna_numbers))
    except ValueError as error:
        raise ValueError(
            f"{error}. Check the axes {axes!r} against the shape {list(chosen.values.shape)}, "
            f"choose a subset with --select-users and --select-antennas, or {_DRAW_GROUPS}"
        ) from None
    is_empty = _empty_channels(h, checks.flag("drop_empty", drop_empty))
    h = h[:, user_numbers[:, None], antenna_numbers]
    _check_values(h, user_numbers, is_empty, groups)
    h = scaled(h[~is_empty], normalize)
    check_powers(h, normalize)
    precise = None if h.dtype.itemsize <= 8 else np.ascontiguousarray(h, np.complex128)
    return ChannelSet(np.ascontiguousarray(h, np.complex64), origin, precise)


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


def _check_values(
    h: np.ndarray, user_numbers: np.ndarray, is_empty: np.ndarray, groups: bool
) -> None:
    is_blocked = ~h.any(-1) & ~is_empty[:, None]
    faults = [("a NaN or an infinity", ~np.isfinite(h).all(-1), "remove them")]
    # Among locations, a blocked one is skipped, unless its whole channel is.
    where = is_blocked & is_blocked.all(1, keepdims=True) if groups else is_blocked
    fault = "an all-zero channel (a ray tracer's mark of a user without any path)"
    faults.append((fault, where, "select others" if groups else f"remove them, {_DRAW_GROUPS}"))
    for fault, where, mend in faults:
        if where.any():
            channel, user = np.argwhere(where)[0]
            raise ValueError(
                f"user {user_numbers[user]} has {fault} in channel {channel}, the first of "
                f"{where.sum()} such rows; {mend}, or leave users out with --select-users"
            )
