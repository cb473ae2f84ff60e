"""The linear precoders that FSE is compared with.

Each takes the channel [drops, subcarriers, users, antennas] and the noise variance, and returns
beams [drops, subcarriers, antennas, users]. Their total power is 1, on average over subcarriers.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf
from sionna import phy

Design = Callable[[np.ndarray, float], np.ndarray]

# These settings gave WMMSE the most throughput, on other drops than those of the studies.
ITERATIONS = 40
NOISE_FACTOR = 2  # A real code needs more SINR than Shannon's formula does.
ERROR_FLOOR = 0.004  # No MCS rewards a much smaller error than this.


def rzf(h: np.ndarray, no: float) -> np.ndarray:
    """Sionna's RZF, which gives each user an equal share of the power on every subcarrier."""
    users = h.shape[-2]
    alpha = np.full(h.shape[:2], users, float)
    scaled = tf.constant(h / no**0.5, tf.complex128)
    return phy.mimo.rzf_precoding_matrix(scaled, alpha, precision="double").numpy() / users**0.5


def flattened_rzf(h: np.ndarray, no: float) -> np.ndarray:
    """RZF with each user's power moved between subcarriers until its gain is the same on all."""
    beams = rzf(h, no)
    unit_gain = beams / abs(own_gains(h, beams))[:, :, None]
    return unit_gain * np.sqrt(user_powers(beams) / user_powers(unit_gain))[:, None, None]


def wmmse(h: np.ndarray, no: float) -> np.ndarray:
    """Weighted MMSE beams for the highest sum throughput. A user may get no power."""
    steps = wmmse_steps(h, NOISE_FACTOR * no, ERROR_FLOOR)
    return next(itertools.islice(steps, ITERATIONS, None))


def wmmse_steps(h: np.ndarray, no: float, error_floor: float = 0) -> Iterator[np.ndarray]:
    """Yield flattened RZF, and then the beams after each iteration of WMMSE.

    No iteration lowers the users' sum of -log(error + error_floor), which without a floor is the
    sum rate. Each user has one equaliser for all subcarriers, so that its gain stays nearly flat.
    """
    h = h.astype(complex)
    beams = flattened_rzf(h, no)
    while True:
        yield beams
        equalizers, errors = _mmse_receivers(h, no, beams)
        beams = _least_weighted_error(h, no, equalizers, 1 / (errors + error_floor))


def max_min(h: np.ndarray, no: float) -> np.ndarray:
    """Weighted MMSE beams for the weakest user. The weights move towards equal SINRs.

    The iteration converges for users of similar power, and not with a wide spread of path losses.
    """
    h = h.astype(complex)
    beams, weights = flattened_rzf(h, no), np.ones([len(h), 1, h.shape[2]])
    for _ in range(ITERATIONS):
        equalizers, errors = _mmse_receivers(h, no, beams)
        sinrs = 1 / errors - 1
        weights /= sinrs
        weights /= weights.sum(-1, keepdims=True)
        beams = _least_weighted_error(h, no, equalizers, weights)
    return beams


def own_gains(h: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Return the gain with which each user receives its symbol, [drops, subcarriers, users]."""
    return np.einsum("bfum,bfmu->bfu", h, beams)


def user_powers(beams: np.ndarray) -> np.ndarray:
    """Return the mean power that is sent for each user, [drops, users]."""
    return np.sum(abs(beams) ** 2, 2).mean(1)


def _mmse_receivers(h: np.ndarray, no: float, beams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each user's one equaliser and its mean square error, both [drops, 1, users]."""
    effective = h @ beams
    gains = np.einsum("bfuu->bfu", effective).mean(1, keepdims=True)
    received = no + np.sum(abs(effective) ** 2, -1).mean(1, keepdims=True)
    return gains.conj() / received, 1 - abs(gains) ** 2 / received


def _least_weighted_error(
    h: np.ndarray, no: float, equalizers: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Minimise the weighted sum of errors, over the beams and a common scale of the equalisers."""
    emphasis = weights * abs(equalizers) ** 2
    loading = no * emphasis.sum(-1)[..., None, None]
    adjoint, identity = h.conj().swapaxes(-1, -2), np.eye(h.shape[-2])
    system = emphasis[..., None] * (h @ adjoint) + loading * identity
    beams = adjoint @ np.linalg.inv(system) * (weights * equalizers.conj())[:, :, None]
    return beams / np.sqrt(user_powers(beams).sum(-1))[:, None, None, None]
