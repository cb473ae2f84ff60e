"""Imperfect CSI: the steps from a channel to what the transmitter knows of it.

Each step maps an estimate [C, U, M] to the next. `fading.py` runs them in the order of a real link.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy.special import poch

from vp_sionna.backend.elementwise import dot_rows
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.backend.numpy_behavior import users_rules
from vp_sionna.lattice.real_form import scale
from vp_sionna.precoding.rng import SeededGenerator, takes_rng

# From so many bits on, a further bit only scales the error, to within 1e-9.
_ASYMPTOTIC_BITS = 30
# An error along the channel counts as a wrong gain if it has this share of the channel's power,
# and so many times the power that it has in any other direction.
_LEAST_GAIN_ERROR, _GAIN_ERROR_RATIO = 0.01, 3


def predicted(white: tf.Tensor, innovation: tf.Tensor, correlation: float) -> tf.Tensor:
    """Return the best prediction of `white` fading from an earlier one with this `correlation`."""
    real_type = white.dtype.real_dtype
    kept, renewed = correlation**2, correlation * math.sqrt(1 - correlation**2)
    return scale(white, tf.constant(kept, real_type)) + scale(
        innovation, tf.constant(renewed, real_type)
    )


def fed_back(h: tf.Tensor, white: tf.Tensor, bits: int) -> tf.Tensor:
    """Return the projection of each row of h on the nearest of 2^bits random directions.

    No codebook is needed. The angle to that direction has a known distribution, and the direction
    deviates from the row in a uniformly random way. A `white` row supplies both: its part along
    the row of h sets the angle, and its independent part across that row is the deviation.
    """
    num_antennas = h.shape[-1]
    if num_antennas == 1:
        return h
    rows, noise = _real_rows(h), _real_rows(white)
    turned = cpu_barrier(tf.concat([-rows[num_antennas:], rows[:num_antennas]], 0))  # i h
    energy = cpu_barrier(dot_rows(rows, rows))
    along_real, along_imag = (cpu_barrier(dot_rows(noise, x) / energy) for x in (rows, turned))
    across = cpu_barrier(noise - along_real * rows - along_imag * turned)

    exponential = (tf.square(along_real) + tf.square(along_imag)) * energy
    sine_squared = cpu_barrier(_least_sine_squared(exponential, bits, num_antennas))
    cosine_squared = 1 - sine_squared
    weight = tf.sqrt(sine_squared * cosine_squared * energy / dot_rows(across, across))
    projection = cpu_barrier(cosine_squared * rows + cpu_barrier(weight) * across)
    return tf.transpose(tf.complex(*tf.split(projection, 2)))


def feedback_loss(bits: int, num_antennas: int) -> float:
    """Return the mean share of a row's power that `fed_back` loses, which is E[sin^2].

    >>> round(feedback_loss(8, 4), 3)
    0.141
    """
    if num_antennas == 1:
        return 0.0
    exponent, exact_bits = 1 / (num_antennas - 1), min(bits, _ASYMPTOTIC_BITS)
    loss = math.gamma(1 + exponent) / poch(2.0**exact_bits + 1, exponent)
    return float(loss) * 2 ** (-(bits - exact_bits) * exponent)


def run_csi(csi: Callable[..., tf.Tensor], h: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Return what the user's function makes of h. It is given single precision, as a network is."""
    keywords = {}
    if takes_rng(csi):
        keywords["rng"] = SeededGenerator(seed)
    with users_rules():
        known = csi(tf.cast(h, tf.complex64), **keywords)
    wanted = f"csi must return complex channels in the shape of h, [batch, U, M] = {h.shape}"
    try:
        known = tf.convert_to_tensor(known)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, got {type(known).__name__}") from error
    if not known.dtype.is_complex:
        raise TypeError(
            f"{wanted}, got {known.dtype.name}; give a real network tf.math.real(h) and "
            "tf.math.imag(h), and join its outputs with tf.complex"
        )
    if not known.shape.is_compatible_with(h.shape):
        raise ValueError(f"{wanted}, got {known.shape}")
    return tf.ensure_shape(tf.cast(known, h.dtype), h.shape)


def warn_of_wrong_gain(subject: str, h: np.ndarray, estimate: np.ndarray) -> None:
    """Warn if the rows of `estimate` are off those of h by a factor, more than by a direction."""
    weights = 1 / np.mean(abs(h) ** 2, (0, 2))  # A weak user counts as much as a strong one.
    error, num_antennas = estimate - h, h.shape[-1]

    def share_along(rows: np.ndarray) -> float:
        energies = np.maximum(np.sum(abs(rows) ** 2, -1), np.finfo(float).tiny)
        along = abs(np.sum(error * rows.conj(), -1)) ** 2 / energies
        return float(np.mean(along * weights)) / num_antennas

    # A sound estimate's error is independent of h, as noise is, or else of the estimate.
    along = min(share_along(h), share_along(estimate))
    if num_antennas == 1:  # Any error lies along the channel.
        is_wrong = along > 0.5
    else:
        across = (np.mean(abs(error) ** 2 * weights[:, None]) - along) / (num_antennas - 1)
        is_wrong = along > max(_LEAST_GAIN_ERROR, _GAIN_ERROR_RATIO * across)
    if is_wrong:
        warnings.warn(
            f"{subject} is not on the scale and phase of the true channel, as with bare "
            f"eigenvectors: an error in each user's gain has {along:.0%} of the channel's power. "
            "The receivers of a flat link estimate no gain, so they will fail. If the estimate is "
            "conjugated or transposed, undo that. Otherwise, replace each of its rows w by the "
            "projection on w of the row h that it was made from, "
            "w * sum(h * conj(w)) / sum(|w|^2)",
            stacklevel=2,
        )


def _real_rows(h: tf.Tensor) -> tf.Tensor:
    """Return h [C, U, M] as [2M, U, C], with the real parts first."""
    parts = [cpu_barrier(tf.transpose(part(h))) for part in (tf.math.real, tf.math.imag)]
    return cpu_barrier(tf.concat(parts, 0))


def _least_sine_squared(exponential: tf.Tensor, bits: int, num_antennas: int) -> tf.Tensor:
    """Turn Exp(1) values into ones with P(sin^2 > z) = (1 - z^(M - 1))^(2^bits)."""
    exact_bits = min(bits, _ASYMPTOTIC_BITS)
    logarithm = tf.math.log(-tf.math.expm1(-exponential * 2.0**-exact_bits))
    return tf.exp((logarithm - (bits - exact_bits) * math.log(2)) / (num_antennas - 1))
