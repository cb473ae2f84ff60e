"""The power of stored channels: scaling it, and warning where it will mislead."""

import warnings

import numpy as np

_POWER_TOLERANCE_DB = 6
_SPREAD_TOLERANCE_DB = 12  # Rayleigh fading alone puts users about 5 dB apart.
_POWER_RANGE = 1e-25, 1e25  # Where single precision can still factorise.


def _powers(h: np.ndarray) -> np.ndarray:
    return np.abs(h).astype(np.float64) ** 2


def row_powers(h: np.ndarray) -> np.ma.MaskedArray:
    """The mean of |h|^2 over the antennas, [channels, users]. Blocked locations are masked."""
    return np.ma.masked_array(_powers(h).mean(-1), ~h.any(-1))


def scaled(h: np.ndarray, normalize: str | None) -> np.ndarray:
    if normalize is None:
        return h
    if normalize == "user-per-channel":
        power = row_powers(h).filled(1)[..., None]
    else:
        # User by user: another order would round otherwise, and change the digests that were saved.
        power = np.array([np.mean(_powers(h[:, user])) for user in range(h.shape[1])])
        open_shares = h.any(-1).mean(0)
        if normalize == "user":
            power = np.divide(power, open_shares, out=power + 1, where=open_shares > 0)[:, None]
        else:
            power = power.mean() / open_shares.mean()
    return h * np.asarray(power**-0.5, np.promote_types(h.real.dtype, np.float32))


def check_powers(h: np.ndarray, normalize: str | None) -> None:
    powers = row_powers(h)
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
