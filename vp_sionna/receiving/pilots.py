"""What receivers can learn from a resource grid: their gain, and the power of their errors.

There are R receivers with A antennas and as many streams each, and P pilot elements.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.power import scale, squared, through

# Of the Gaussian windows over frequency, in distances between a stream's pilots.
_WINDOW_WIDTHS = (np.inf, 4.0, 1.5, 0.6)
_WINDOW_FLOOR = 1e-5
# With a few dozen pilots, a more flexible gain often predicts a little better by chance.
_TRACKING_MARGIN = 1.3
# The pilots' leakage is not the data's, so their error power is trusted only to this factor.
_PILOT_TRUST = 1.6
_ERROR_FACTORS = 2 ** np.arange(-5, 4.01, 0.125)


class Pilots(NamedTuple):
    values: np.ndarray
    """[R, A, P]"""
    carriers: np.ndarray
    """The subcarrier of each, [P]."""
    num_carriers: int


class GainFit(NamedTuple):
    gain: tf.Tensor
    """From a receiver's streams to its antennas, [B, R, A, A, subcarriers]."""
    errors: tf.Tensor
    """What it leaves unexplained on each pilot element, [B, R, A, P]."""


class Equalizer(NamedTuple):
    filters: tf.Tensor
    """[B, R, subcarriers, streams, antennas]"""
    thermal: tf.Tensor
    """The thermal noise after them, [B, R, subcarriers, streams]."""
    measured: tf.Tensor
    """The whole error power after them, going by the pilots."""


def flat_gain(heard: tf.Tensor, pilots: Pilots) -> GainFit:
    """Least squares for one real gain per receiver, from `heard` [B, R, 1, P]."""
    weights = pilots.values.conj() / np.sum(abs(pilots.values) ** 2, -1, keepdims=True)
    gain = tf.cast(tf.reduce_sum(tf.math.real(heard * weights), -1, keepdims=True), heard.dtype)
    return GainFit(
        tf.repeat(gain[..., None], pilots.num_carriers, -1), heard - gain * pilots.values
    )


def tracked_gain(heard: tf.Tensor, pilots: Pilots) -> GainFit:
    """One real gain per antenna, unless a smooth complex matrix clearly predicts pilots better."""
    matched = heard[:, :, :, None] * pilots.values.conj()[:, None]  # [B, R, antennas, streams, P]
    own_real = tf.math.real(matched) * np.eye(matched.shape[2])[..., None]
    fits = [_smoothed(heard, tf.cast(own_real, heard.dtype), pilots, np.inf)]
    fits += [_smoothed(heard, matched, pilots, width) for width in _WINDOW_WIDTHS]
    gains, errors = (tf.stack(candidates) for candidates in zip(*fits))

    is_own = pilots.values.any(1, keepdims=True)
    margins = np.array([1] + [_TRACKING_MARGIN] * len(_WINDOW_WIDTHS))[:, None, None]
    best = tf.argmin(tf.reduce_sum(squared(errors) * is_own, [3, 4]) * margins, 0)
    chosen = tf.cast(tf.one_hot(best, len(fits), axis=0), heard.dtype)[..., None, None]
    return GainFit(tf.reduce_sum(gains * chosen[..., None], 0), tf.reduce_sum(errors * chosen, 0))


def equalizer(fit: GainFit, no: tf.Tensor) -> Equalizer:
    """Unbiased LMMSE filters, for antennas with the thermal noise `no` [B, R, A]."""
    gain, no = tf.transpose(fit.gain, [0, 1, 4, 2, 3]), no[:, :, None]
    noise = tf.maximum(tf.reduce_mean(squared(fit.errors), -1)[:, :, None], no)
    identity = tf.eye(gain.shape[-1], dtype=gain.dtype)
    if gain.shape[-1] == 1:
        filters = 1 / gain
    else:
        floor = 1e-6 * tf.reduce_mean(squared(gain), -1)  # Keeps a noiseless link finite.
        weighted = tf.linalg.adjoint(scale(gain, 1 / (noise + floor)[..., None]))
        biased = _product(tf.linalg.inv(_product(weighted, gain) + identity), weighted)
        filters = biased / tf.linalg.diag_part(_product(biased, gain))[..., None]
    crosstalk = tf.reduce_sum(squared(_product(filters, gain) - identity), -1)
    return Equalizer(
        filters, through(squared(filters), no), through(squared(filters), noise) + crosstalk
    )


def error_factor(z: tf.Tensor, no_eff: tf.Tensor, spacing: tf.Tensor) -> tf.Tensor:
    """What to multiply `no_eff` [..., n] by to match the scatter of z [..., n], [..., 1].

    Whatever data and perturbation were sent, both axes of z lie at odd multiples of half the
    spacing, plus an error. The mean of -cos(2 pi z / spacing) is therefore
    exp(-(pi / spacing)^2 no_eff). It tells small errors exactly, and of large ones only that they
    are large. The result is the factor's posterior mean, with a prior centred on 1.
    """
    parts = tf.concat([tf.math.real(z), tf.math.imag(z)], -1)
    seen = -tf.reduce_mean(tf.cos(2 * np.pi / spacing * parts), -1, keepdims=True)
    exponent = -tf.square(np.pi / spacing) * no_eff
    expected = tf.stack(
        [tf.reduce_mean(tf.exp(k * exponent), -1) for k in _ERROR_FACTORS.tolist()], -1
    )
    of_the_mean = tf.square(1 - tf.square(expected)) / (2 * parts.shape[-1])
    of_the_steps = tf.square(0.04 * expected * (1 - expected))  # Half a step between factors.
    variance = of_the_mean + of_the_steps + 1e-12
    misfit = tf.square(seen - expected) / variance + tf.math.log(variance)
    prior = (np.log(_ERROR_FACTORS) / np.log(_PILOT_TRUST)) ** 2
    return tf.reduce_sum(tf.nn.softmax(-(misfit + prior) / 2) * _ERROR_FACTORS, -1, keepdims=True)


def _smoothed(heard: tf.Tensor, matched: tf.Tensor, pilots: Pilots, width: float) -> GainFit:
    """Least squares in a sliding window. Each pilot's error is that of a fit without it."""
    values, carriers, num_carriers = pilots
    energy = abs(values) ** 2
    spacing = len(set(carriers)) / len(set(carriers[energy[0, 0] > 0]))
    distances = (carriers[:, None] - np.arange(num_carriers)) / (spacing * width)
    window = np.maximum(np.exp(-(distances**2) / 2), _WINDOW_FLOOR)
    sums = tf.tensordot(matched, tf.constant(window, matched.dtype), 1)
    weights = (energy @ window)[:, None]
    other_weights = np.maximum(weights[..., carriers] - energy[:, None], _WINDOW_FLOOR)
    predicted = (tf.gather(sums, carriers, axis=-1) - matched) * (values[:, None] / other_weights)
    return GainFit(sums * (1 / weights), heard - tf.reduce_sum(predicted, 3))


def _product(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(a[..., None] * b[..., None, :, :], -2)
