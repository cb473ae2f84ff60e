"""What a receiver can learn from a resource grid: its gain, and the power of its errors."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.power import scale, squared

# Of the Gaussian windows over frequency, in distances between a stream's pilots.
_WINDOW_WIDTHS = (np.inf, 4.0, 1.5, 0.6)
# The pilots' leakage is not the data's, so their error power is trusted only to this factor.
_PILOT_TRUST = 1.6
# With a few dozen pilots, a more flexible gain often predicts a little better by chance.
_TRACKING_MARGIN = 1.3
_ERROR_FACTORS = 2 ** np.arange(-5, 4.01, 0.125)


class Pilots(NamedTuple):
    """The pilots of R receivers with A antennas and streams each, on P resource elements."""

    values: np.ndarray
    """[R, A, P]"""
    carriers: np.ndarray
    """The subcarrier of each, [P]."""


def flat_gain(heard: tf.Tensor, pilots: Pilots) -> tf.Tensor:
    """Least squares for each antenna's real gain, from `heard` [B, R, A, P] to [B, R, A, 1]."""
    weights = pilots.values.conj() / np.sum(abs(pilots.values) ** 2, -1, keepdims=True)
    return tf.reduce_sum(tf.math.real(heard * tf.constant(weights, heard.dtype)), -1, keepdims=True)


def tracked_gain(
    heard: tf.Tensor, pilots: Pilots, num_carriers: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Each receiver's gain from its streams to its antennas, [B, R, A, A, subcarriers].

    The candidates are `flat_gain` and complex matrices smoothed over ever narrower windows. Each
    predicts every pilot from the others, and the clearly best one is taken. Its errors in that,
    [B, R, A, P], are returned too.
    """
    values, dtype = pilots.values, heard.dtype
    energy, size = abs(values) ** 2, values.shape[1]
    matched = heard[:, :, :, None] * tf.constant(values.conj()[:, None], dtype)  # [B, R, A, A, P]
    spacing = len(set(pilots.carriers)) / len(set(pilots.carriers[energy[0, 0] > 0]))
    distances = (pilots.carriers[:, None] - np.arange(num_carriers)) / spacing
    gains, errors = [], []
    for width in (None, *_WINDOW_WIDTHS):
        window = (
            1 + 0 * distances if width is None else np.exp(-((distances / width) ** 2) / 2) + 1e-5
        )
        own = matched
        if width is None:
            own = tf.cast(tf.math.real(matched) * np.eye(size)[..., None], dtype)
        sums, weights = tf.tensordot(own, tf.constant(window, dtype), 1), (energy @ window)[:, None]
        gains.append(sums * tf.constant(1 / weights, dtype))
        others = np.maximum(weights[..., pilots.carriers] - energy[:, None], 1e-5)
        left_out = (tf.gather(sums, pilots.carriers, axis=-1) - own) * tf.constant(
            values[:, None] / others, dtype
        )
        errors.append(heard - tf.reduce_sum(left_out, 3))
    is_own = (energy > 0).any(1, keepdims=True)
    costs = tf.stack([tf.reduce_sum(squared(error) * is_own, [2, 3]) for error in errors])
    costs *= np.array([1] + [_TRACKING_MARGIN] * len(_WINDOW_WIDTHS))[:, None, None]
    chosen = tf.cast(tf.one_hot(tf.argmin(costs, 0), len(gains), axis=0), dtype)[..., None, None]
    return tf.reduce_sum(tf.stack(gains) * chosen[..., None], 0), tf.reduce_sum(
        tf.stack(errors) * chosen, 0
    )


def equalizer(gain: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """The unbiased LMMSE filter [..., A, A] for `gain` [..., A, A] and `noise` [..., A]."""
    if gain.shape[-1] == 1:
        return 1 / gain
    weighted = tf.linalg.adjoint(scale(gain, 1 / noise[..., None]))
    gram = weighted @ gain
    inverse = tf.linalg.inv(gram + tf.eye(gain.shape[-1], dtype=gain.dtype))
    return inverse @ weighted / tf.linalg.diag_part(inverse @ gram)[..., None]


def error_factor(z: tf.Tensor, no_eff: tf.Tensor, spacing: tf.Tensor) -> tf.Tensor:
    """What to multiply `no_eff` [..., n] by to match the scatter of z [..., n], [..., 1].

    Whatever data and perturbation were sent, both axes of z lie at odd multiples of half the
    spacing plus an error. The mean of -cos(2 pi z / spacing) is therefore exp(-(pi / spacing)^2
    no_eff). It tells small errors exactly, and of large ones only that they are large.
    """
    count = 2 * z.shape[-1]
    turns = (2 * np.pi / spacing * part(z) for part in (tf.math.real, tf.math.imag))
    seen = -sum(tf.reduce_sum(tf.cos(x), -1, keepdims=True) for x in turns) / count
    exponent = tf.square(np.pi / spacing) * no_eff
    expected = tf.concat(
        [tf.reduce_mean(tf.exp(-k * exponent), -1, keepdims=True) for k in _ERROR_FACTORS.tolist()],
        -1,
    )
    # The variance of that mean, and an allowance for the steps between the factors.
    variance = (
        tf.square(1 - tf.square(expected)) / (2 * count)
        + tf.square(0.04 * expected * (1 - expected))
        + 1e-12
    )
    misfit = tf.square(seen - expected) / variance + tf.math.log(variance)
    prior = (np.log(_ERROR_FACTORS) / np.log(_PILOT_TRUST)) ** 2
    return tf.reduce_sum(tf.nn.softmax(-(misfit + prior) / 2) * _ERROR_FACTORS, -1, keepdims=True)
