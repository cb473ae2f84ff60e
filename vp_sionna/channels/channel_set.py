"""Users' own channels as a checked set of matrices."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vp_sionna.channels.files import selection
from vp_sionna.channels.files.axes import axis_names, warn_of_misleading_names
from vp_sionna.channels.files.sources import Source, open_known, open_source
from vp_sionna.spec import checks

_DRAW_GROUPS = "draw random groups with --users (in Python, groups=True)"
_POWER_TOLERANCE_DB = 6
_SPREAD_TOLERANCE_DB = 12  # Rayleigh fading alone puts users about 5 dB apart.
_POWER_RANGE = 1e-25, 1e25  # Where single precision can still factorise.
_PARALLEL_SINE = 1e-5  # Single precision has a digit or so left there.
_VALUES_AT_ONCE = 2**22
_MOST_OFFSET_SHARE, _LEAST_VALUES_FOR_OFFSET = 0.9, 100


class _Numbering(NamedTuple):
    """The file's own numbers of a set's channels and users. By default, the set's."""

    channels: Any = range(2**62)
    users: Any = range(2**62)
    batch_axes: tuple[tuple[str, int], ...] = ()

    def channel(self, number: Any) -> str:
        axes = {name: size for name, size in self.batch_axes if size > 1}
        if len(axes) < 2:
            return f"channel {self.channels[number]}"
        entries = np.unravel_index(self.channels[number], [size for _, size in self.batch_axes])
        place = [f"{name} {n}" for (name, _), n in zip(self.batch_axes, entries) if name in axes]
        return f"channel {self.channels[number]} ({', '.join(place)})"


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelSet:
    """A finite, read-only set of channels for `vp.sweep`. Make one with `load_channels`."""

    h: np.ndarray
    """The channels in complex64, with shape [channels, U, M]."""
    source: str = "an array"
    """The variable and the file that were read."""
    h_double: np.ndarray | None = dataclasses.field(default=None, repr=False)
    """The channels before they were rounded, for precoders in double precision."""
    _numbering: _Numbering = dataclasses.field(default=_Numbering(), repr=False)
    known: "ChannelSet | None" = dataclasses.field(default=None, repr=False, kw_only=True)
    """The transmitter's version of each channel, if it does not know the true ones."""

    def __post_init__(self) -> None:
        self.__setstate__(vars(self) | {"h": np.asarray(self.h)})
        precise = self.h_double
        if precise is not None and not np.array_equal(precise.astype(self.h.dtype), self.h, True):
            raise ValueError("h_double does not round to h; pass the new array to load_channels")
        if self.known is not None and self.known.h.shape != self.h.shape:
            raise ValueError("known has another shape than h; pass both arrays to load_channels")

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = _frozen(value) if isinstance(value, np.ndarray) else value

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the channels, which changes with any value of `h` or of `known`."""
        digest = hashlib.sha256(str(self.h.shape).encode())
        digest.update(self.h.data)
        if self.known is not None:
            digest.update(self.known.h.data)
        return digest.hexdigest()[:16]

    @functools.cached_property
    def is_blocked(self) -> np.ndarray:
        """Whether each user has no path at all, with shape [channels, U]."""
        return _frozen(_blocked_rows(self.h))

    @functools.cached_property
    def open_counts(self) -> np.ndarray:
        """The number of users who are not blocked in each channel, with shape [channels]."""
        return _frozen((~self.is_blocked).sum(1))

    @functools.cached_property
    def user_powers(self) -> np.ndarray:
        """Each user's mean of |h|^2 over the channels that do not block it, with shape [U]."""
        if not self.is_blocked.any():
            return _frozen(np.mean(np.abs(self.h) ** 2, (0, 2), dtype=np.float64))
        return _frozen(_row_powers(self.h, self.is_blocked).mean(0).filled(0))

    @functools.cached_property
    def mean_power(self) -> float:
        """The mean of |h|^2 for a user who is drawn at random, as a sweep draws one."""
        return float(_row_powers(self.h, self.is_blocked).mean(1).mean())

    @functools.cached_property
    def error_variances(self) -> np.ndarray:
        """Each user's mean of |h - known|^2 over the channels that do not block it, [U]."""
        return _frozen(self._row_errors().mean(0).filled(0))

    @functools.cached_property
    def mean_error_variance(self) -> float:
        """The mean of |h - known|^2 for a user who is drawn at random."""
        return float(self._row_errors().mean(1).mean())

    def _row_errors(self) -> np.ma.MaskedArray:
        if self.known is None:
            return np.ma.zeros([1, self.h.shape[1]])
        return _row_powers(self.h - self.known.h, self.is_blocked)

    def check_group(self, num_users: int) -> None:
        """Raise unless each channel has that many users who are not blocked."""
        if self.open_counts[fewest := self.open_counts.argmin()] < num_users:
            raise ValueError(
                f"{num_users} users are to be served, but {self._numbering.channel(fewest)} has "
                f"only {self.open_counts[fewest]} of {self.h.shape[1]} that are not blocked (zero "
                "or NaN); lower --users, or leave such channels out"
            )

    def singularity(self, num_users: int) -> str | None:
        """Return a message that says why zero forcing cannot serve that many users.

        The result is None if the check finds no such reason.
        """
        if checks.integer("num_users", num_users, 1, self.h.shape[1]) == 1:
            return None
        if self.known is not None:  # It is the one that gets inverted.
            return self.known.singularity(num_users)
        fix = "with --select-users, or use regularization > 0"
        step = _VALUES_AT_ONCE // self.h[0].size + 1
        for first in range(0, len(self.h), step):
            own = slice(first, first + step)
            rows = self.h[own].astype(np.complex128)
            rows[~np.isfinite(rows).all(-1)] = 0
            rows /= np.linalg.norm(rows, axis=-1, keepdims=True).clip(1e-300)
            if pair := _parallel_pair(rows, ~self.is_blocked[own]):
                one, other = sorted(self._numbering.users[user] for user in pair[1:])
                return (
                    f"locations {one} and {other} have the same channel, up to a factor, in "
                    f"{self._numbering.channel(first + pair[0])}; leave one out {fix}"
                )
            whole = np.flatnonzero(self.open_counts[own] == num_users)
            ranks = np.linalg.matrix_rank(rows[whole], _PARALLEL_SINE) if len(whole) else whole
            if (ranks < num_users).any():
                return (
                    f"{self._numbering.channel(first + whole[ranks.argmin()])} has rank "
                    f"{ranks.min()}, too low for {num_users} users; serve fewer {fix}"
                )
        return None

    def __str__(self) -> str:
        text = "{} channels x {} users x {} antennas from {}".format(*self.h.shape, self.source)
        if self.known is not None:
            text += f", known from {self.known.source}"
        blocked = self.h.shape[1] - self.open_counts
        if not blocked.any():
            return text
        count = " to ".join(map(str, sorted({blocked.min(), blocked.max()})))
        return f"{text} ({count} of the locations blocked per channel)"


def load_channels(
    source: Source,
    axes: str | Sequence[str],
    *,
    variable: str | None = None,
    users: Iterable[int] | None = None,
    antennas: Iterable[int] | None = None,
    normalize: str | None = None,
    drop_empty: bool = False,
    subcarriers: Iterable[int] | None = None,
    snapshots: Iterable[int] | None = None,
    groups: bool = False,
    known: Source | None = None,
    known_variable: str | None = None,
) -> ChannelSet:
    """Load channels from a .npy, .npz, .mat or HDF5 file, or take them from an array.

    Args:
        source (str, path, list of these, or numpy.ndarray): The file, a list of files, or the
            array. The files of a list are stacked along the first named axis, in the order given.
            They may differ in length, if each one holds everything that you select.
        axes (str or list of str): A name for each axis, in the order that the program which wrote
            the file shows. All axes named "user" combine into the users, and all axes named
            "antenna" combine into the transmit antennas. An axis named "complex" holds the real and
            the imaginary part. All other axes form the batch, and you get a warning if such a name
            suggests antennas, users or paths.
        variable (str or None): The array to read, or "real_name,imaginary_name" for two real
            arrays. Defaults to None, which takes the file's only complex array.
        users (iterable of int or None): The users to keep, counted from 0. Defaults to all.
        antennas (iterable of int or None): The antennas to keep, counted from 0. Defaults to all.
        normalize (str or None): What to scale to a mean power of 1. "mean" scales the whole set,
            "user" scales each user, and "user-per-channel" scales each user in each channel.
            Defaults to None, which scales nothing.
        drop_empty (bool): Whether to leave out channels that are zero or NaN for all users, such as
            null subcarriers. Defaults to False.
        subcarriers (iterable of int or None): The entries to keep on the axis named "subcarrier",
            counted from 0. Defaults to all.
        snapshots (iterable of int or None): The entries to keep on the axis named "snapshot",
            counted from 0. Defaults to all.
        groups (bool): Whether the users are locations, of which a sweep serves `num_users` at
            random in each draw. There may then be any number of them, and blocked ones (zero or
            NaN) are skipped. Defaults to False.
        known (str, path, list of these, numpy.ndarray or None): The transmitter's version of each
            channel, with the same shape and axes. It is a second file, list of files or array, or
            the name of another variable in `source`. It is selected as the true channels are, and
            scaled by their factors. Defaults to None, in which case the true channels are known.
        known_variable (str or None): The array to read from the file `known`. Defaults to None,
            which takes that file's only complex array.

    Returns:
        A `ChannelSet`, which you pass as `channels` to a sweep or a model.

    Raises:
        ValueError: If the file cannot be read, the axes do not fit, or a channel is unusable.

    Example:
        >>> load_channels(np.full((3, 2, 50), 1j), "antenna,user,batch").h.shape
        (50, 2, 3)
    """
    names = axis_names(axes, is_stacked=isinstance(source, list | tuple))
    checks.flag("groups", groups)
    checks.flag("drop_empty", drop_empty)
    checks.choice("normalize", normalize, (None, "mean", "user", "user-per-channel"))
    with contextlib.ExitStack() as resources:
        stored, origin = open_source(source, variable, names, resources)
        stored_known, known_origin = open_known(known, known_variable, source, stored, resources)
        warn_of_misleading_names(names, stored.shape)
        users, antennas = stored.numbers("user", users), stored.numbers("antenna", antennas)
        try:
            checks.link_size(1 if groups else len(users), len(antennas))
        except ValueError as error:
            raise ValueError(
                f"{error}. Check the axes {axes!r} against the shape {list(stored.shape)}, "
                f"choose a subset with --select-users and --select-antennas, or {_DRAW_GROUPS}"
            ) from None
        size = len(users) * len(antennas)
        channels = stored.channels(size, subcarriers=subcarriers, snapshots=snapshots)
        h = stored.read(channels, users, antennas)
        is_blocked = _blocked_rows(h)
        is_kept = _kept_channels(stored, channels, is_blocked.all(1), size, drop_empty)
        estimate = None
        if stored_known is not None:
            estimate = stored_known.read(channels[is_kept], users, antennas)
    h, is_blocked = h[is_kept], is_blocked[is_kept]
    batch_axes = tuple(zip(stored.sizes("batch", names), stored.sizes("batch")))
    numbering = _Numbering(channels[is_kept], users, batch_axes)
    _check_values(h, is_blocked, numbering, groups, stored, antennas)
    h[np.isnan(h)] = 0
    _warn_of_offset(h, is_blocked, "the channels")
    factors = _normalizing_factors(h, is_blocked, normalize)
    known_set = None
    if estimate is not None:
        _check_known_values(estimate, is_blocked, numbering)
        _warn_of_offset(estimate, is_blocked, "the known channels")
        estimate[is_blocked] = 0
        known_set = _as_set(_scaled(estimate, factors), known_origin, numbering)
    h = _scaled(h, factors)
    _check_powers(h, is_blocked, normalize)
    return _as_set(h, origin, numbering, known_set)


def _as_set(
    h: np.ndarray, origin: str, numbering: _Numbering, known: ChannelSet | None = None
) -> ChannelSet:
    precise = None if h.dtype.itemsize <= 8 else np.asarray(h, np.complex128)
    rounded = np.asarray(h if precise is None else precise, np.complex64)
    return ChannelSet(rounded, origin, precise, numbering, known=known)


def _frozen(values: Any) -> np.ndarray:
    """Return a copy that nobody can make writable, as it lives in bytes."""
    return np.frombuffer(values.tobytes(), values.dtype).reshape(values.shape)


def _blocked_rows(h: np.ndarray) -> np.ndarray:
    """Ray tracers mark a user without any path by zeros, which normalising turns into NaNs."""
    return np.asarray(~h.any(-1) | (np.isnan(h) & ~np.isinf(h)).all(-1))


def _kept_channels(
    stored: selection.Selection, channels: np.ndarray, is_empty: Any, size: int, may_drop: bool
) -> np.ndarray:
    """A channel that reaches a user outside the selection is an outage, which must not vanish."""
    users, antennas = (range(math.prod(stored.sizes(role))) for role in ("user", "antenna"))
    if size < len(users) * len(antennas):
        is_empty = is_empty & ~is_empty.all()
        step = _VALUES_AT_ONCE // (len(antennas) * is_empty.sum() + 1) + 1
        for first in range(0, len(users), step):
            if is_empty.any():
                some_users = users[first : first + step]
                others = stored.read_where_held(channels[is_empty], some_users, antennas)
                is_empty[is_empty.copy()] = _blocked_rows(others).all(1)
    if is_empty.all():
        raise ValueError(f"all {len(channels)} channels are zero or NaN; check --variable")
    if is_empty.any() and not may_drop:
        raise ValueError(
            f"{is_empty.sum()} whole channels of {len(channels)} are empty (zero or NaN), the "
            f"first at index {channels[is_empty][0]}, as null subcarriers are; leave them out with "
            "--drop-empty-channels (in Python, drop_empty=True)"
        )
    return ~is_empty


def _check_values(
    h: np.ndarray,
    is_blocked: np.ndarray,
    numbering: _Numbering,
    groups: bool,
    stored: selection.Selection,
    antennas: Sequence[int],
) -> None:
    # Among locations, a blocked one is skipped, unless its whole channel is.
    is_lost = is_blocked & is_blocked.all(1, keepdims=True) if groups else is_blocked
    is_finite, mark = np.isfinite(h).all(-1), "(a ray tracer's mark of a user without any path)"
    if_blocked = "select others" if groups else f"remove them, {_DRAW_GROUPS}"
    for fault, where, fix in (
        ("a NaN or an infinity", ~is_finite & ~is_blocked, "remove them"),
        (f"an all-zero channel {mark}", is_lost & is_finite, if_blocked),
        (f"a NaN on every antenna {mark}", is_lost, if_blocked),
    ):
        if where.any():
            channel, user = np.argwhere(where)[0]
            antenna = antennas[np.isfinite(h[channel, user]).argmin()]
            place = numbering.channel(channel)
            if cell := stored.place_of(numbering.channels[channel], numbering.users[user], antenna):
                place += f", read from {cell}"
            raise ValueError(
                f"user {numbering.users[user]} has {fault} in {place}, the first of {where.sum()} "
                f"such rows; {fix}, or leave users out with --select-users"
            )


def _check_known_values(known: np.ndarray, is_blocked: np.ndarray, numbering: _Numbering) -> None:
    is_unusable = ~is_blocked & ~(np.isfinite(known).all(-1) & known.any(-1))
    if is_unusable.any():
        channel, user = np.argwhere(is_unusable)[0]
        raise ValueError(
            f"known is zero or not finite for user {numbering.users[user]} in "
            f"{numbering.channel(channel)}, the first of {is_unusable.sum()} such rows; give an "
            "estimate of each true channel, or leave users out with --select-users"
        )


def _parallel_pair(rows: np.ndarray, is_open: np.ndarray) -> tuple[int, ...] | None:
    """Find two parallel unit rows by sorting on a projection, and return (channel, user, user)."""
    probes = np.random.default_rng(0).normal(size=(rows.shape[-1], 3, 2)) @ [1, 1j]
    channel, user = np.nonzero(is_open)
    keys = abs(rows.reshape(-1, len(probes)) @ (probes / np.linalg.norm(probes, axis=0)))
    keys = keys[is_open.ravel()] + 2 * channel[:, None]
    order = keys[:, 0].argsort()
    keys, near, lag = keys[order], np.arange(len(order)), 0
    while len(near := near[near + (lag := lag + 1) < len(order)]):
        is_close = abs(keys[near + lag] - keys[near]) < 2 * _PARALLEL_SINE
        pairs, near = order[near[is_close.all(1)] + [[0], [lag]]], near[is_close[:, 0]]
        one, other = rows[channel[pairs], user[pairs]]
        found = pairs[:, 1 - abs((one * other.conj()).sum(-1)) ** 2 < _PARALLEL_SINE**2]
        if found.size:
            return channel[found[0, 0]], *user[found[:, 0]]
    return None


def _powers(h: np.ndarray) -> np.ndarray:
    return np.abs(h).astype(np.float64) ** 2


def _row_powers(h: np.ndarray, is_blocked: np.ndarray) -> np.ma.MaskedArray:
    """Return the mean of |h|^2 over the antennas, [channels, users].

    Blocked locations are masked.
    """
    return np.ma.masked_array(_powers(h).mean(-1), is_blocked, copy=True)


def _normalizing_factors(
    h: np.ndarray, is_blocked: np.ndarray, normalize: str | None
) -> np.ndarray | None:
    if normalize is None:
        return None
    if normalize == "user-per-channel":
        power = _row_powers(h, is_blocked).filled(1)[..., None]
    else:
        # User by user: another order would round otherwise, and change the digests that were saved.
        power = np.array([np.mean(_powers(h[:, user])) for user in range(h.shape[1])])
        open_shares = (~is_blocked).mean(0)
        if normalize == "user":
            power = np.divide(power, open_shares, out=power + 1, where=open_shares > 0)[:, None]
        else:
            power = power.mean() / open_shares.mean()
    return power**-0.5


def _scaled(h: np.ndarray, factors: np.ndarray | None) -> np.ndarray:
    if factors is None:
        return h
    return h * np.asarray(factors, np.promote_types(h.real.dtype, np.float32))


def _warn_of_offset(h: np.ndarray, is_blocked: np.ndarray, subject: str) -> None:
    values = h[~is_blocked]
    if values.size < _LEAST_VALUES_FOR_OFFSET or (values == values.flat[0]).all():
        return
    offset = values.mean(dtype=np.complex128)
    share = abs(offset) ** 2 / _powers(values).mean()
    if share > _MOST_OFFSET_SHARE:
        warnings.warn(
            f"the constant {offset:.3g} holds {share:.1%} of the power of {subject}, so all users "
            "look alike. Data sets for CSI feedback store both parts around 0.5; subtract such an "
            "offset, and pass the array",
            stacklevel=3,
        )


def _check_powers(h: np.ndarray, is_blocked: np.ndarray, normalize: str | None) -> None:
    powers = _row_powers(h, is_blocked)
    mean_power = powers.mean()
    if not _POWER_RANGE[0] < mean_power < _POWER_RANGE[1]:
        raise ValueError(
            f"the channels have mean power {mean_power:.3g}, too far from 1 to compute with; "
            'pass --normalize-channels (in Python, normalize="mean")'
        )
    shift_db = -10 * np.log10(mean_power)
    # Among more locations than can be served at once, the extremes rarely meet in a group.
    shares = (0, 1) if h.shape[1] <= h.shape[2] else (0.2, 0.8)
    ranks = np.rint(np.outer(powers.count(1) - 1, shares)).astype(int)
    weak, strong = np.take_along_axis(np.sort(powers.filled(np.inf)), ranks, 1).T
    spread_db = 10 * np.log10(np.median(strong / weak))
    spread = f"within a channel the users are typically {spread_db:.0f} dB apart"
    fix = "pass --normalize-channels mean, user or user-per-channel (in Python, normalize=)"
    if abs(shift_db) > _POWER_TOLERANCE_DB:
        warnings.warn(
            f"the channels have mean power {mean_power:.3g}, not 1, as when path loss is included, "
            f"and {spread}. SNR = 1/no, so the curves shift by {shift_db:+.0f} dB; to scale them, "
            f"{fix}",
            stacklevel=3,
        )
    elif spread_db > _SPREAD_TOLERANCE_DB and normalize != "mean":
        warnings.warn(
            f"{spread}, so the weakest will decide the BER. To level them, pass "
            '--normalize-channels user-per-channel (in Python, normalize="user-per-channel"); '
            '"mean" keeps them as they are, without this warning',
            stacklevel=3,
        )
