"""Bit errors on one real axis, counted or in expectation over the noise, and lost information.

Positions and deviations are in units of the constellation's spacing (see `Qam`).
"""

import math

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import column, sin_of_turns, sum_rows
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.receiving.demapping import bit_llrs, parity
from vp_sionna.receiving.shaping import Prior
from vp_sionna.spec.qam import Qam

# Where deviation / width passes this, two harmonics take over from four Gaussian tails. Each
# form is good to 4e-8 there, at a probability above 0.15, and better on its own side.
_SERIES_SWITCH = 0.35
# From this spread / tau^2 on, the shaped receiver's boundaries are evenly spaced to 1e-6. Below it,
# the noise crosses those beyond so many periods about as rarely.
_WIDE_SPREAD, _SHAPED_REACH = 1.5, 2


def counted_errors(position: tf.Tensor, sent: tf.Tensor, qam: Qam, modulo: bool) -> tf.Tensor:
    """Return the wrong bits when the amplitude with the index `sent` is received at `position`."""
    if not modulo:
        position = tf.maximum(tf.minimum(position, qam.size - 0.5), 0)
    return tf.add_n([_is_wrong(position, sent, *wave) for wave in qam.bit_waves])


def expected_errors(
    position: tf.Tensor, deviation: tf.Tensor, sent: tf.Tensor, qam: Qam, modulo: bool
) -> tf.Tensor:
    """Return the mean of `counted_errors` if Gaussian noise is added to `position`."""
    if not modulo:
        return _expected_without_modulo(position, deviation, sent, qam)
    errors = []
    for width, shift in qam.bit_waves:
        phase = (position + shift) / width
        flip = _flip_probability(phase - tf.floor(phase), deviation / width)
        wrong = _is_wrong(position, sent, width, shift)
        errors.append(wrong + (1 - 2 * wrong) * flip)
    return tf.add_n(errors)


def lost_bits(
    z: tf.Tensor, no_eff: tf.Tensor, sent: tf.Tensor, qam: Qam, modulo: bool
) -> tf.Tensor:
    """Return the cross-entropy of the demapper's LLRs and the bits of the PAM index `sent`."""
    return _lost(bit_llrs(z, no_eff, qam, modulo), sent, qam)


def shaped_lost_bits(z: tf.Tensor, no_eff: tf.Tensor, sent: tf.Tensor, prior: Prior) -> tf.Tensor:
    """Return `lost_bits` of the shaped receiver."""
    return _lost(prior.llrs(z, no_eff), sent, prior.qam)


def shaped_counted_errors(
    z: tf.Tensor, no_eff: tf.Tensor, sent: tf.Tensor, prior: Prior
) -> tf.Tensor:
    """Return the wrong bits of the likeliest s + tau t."""
    return counted_errors(prior.likeliest(z, no_eff) + 0.5, sent, prior.qam, modulo=True)


def shaped_expected_errors(
    z: tf.Tensor, deviation: tf.Tensor, no_eff: tf.Tensor, sent: tf.Tensor, prior: Prior
) -> tf.Tensor:
    """Return the mean wrong bits under noise of that `deviation`. Each boundary gives one tail."""
    qam, shrinkage = prior.qam, prior.shrinkage(no_eff)
    centres, period = column(np.arange(qam.size) + 0.5, z[None]), qam.tau / shrinkage
    above, below = (counted_errors(x, sent, qam, modulo=True) for x in (centres, centres - 1))
    in_period = cpu_barrier(z - period * tf.math.rint(z / period))
    nearest, crossed, tails = in_period - prior.boundaries(no_eff), 0.0, 0.0
    for turn in range(-_SHAPED_REACH, _SHAPED_REACH + 1):
        distances = nearest - turn * period
        is_crossed = tf.cast(distances > 0, z.dtype)
        crossed += is_crossed
        tails += (1 - 2 * is_crossed) * _tail(tf.abs(distances), deviation)
    # Summed apart, as integers would swallow the tails.
    integral, rest = (sum_rows(cpu_barrier((above - below) * x)) for x in (crossed, tails))
    scale = shrinkage / qam.spacing
    if_wide = expected_errors(scale * z + qam.size / 2, scale * deviation, sent, qam, modulo=True)
    return tf.where(prior.spread > _WIDE_SPREAD * qam.tau**2, if_wide, below[0] + integral + rest)


def _lost(llr: tf.Tensor, sent: tf.Tensor, qam: Qam) -> tf.Tensor:
    llrs = tf.unstack(llr, axis=-1)
    against = [2 * parity(tf.floor((sent + shift) / width)) - 1 for width, shift in qam.bit_waves]
    return tf.add_n([tf.nn.softplus(x * llr) for x, llr in zip(against, llrs)]) / math.log(2)


def _is_wrong(position: tf.Tensor, sent: tf.Tensor, width: int, shift: int) -> tf.Tensor:
    return parity(tf.floor((position + shift) / width) - tf.floor((sent + shift) / width))


def _tail(distance: tf.Tensor, deviation: tf.Tensor) -> tf.Tensor:
    return 0.5 * tf.math.erfc(distance * (0.5**0.5 / deviation))


def _flip_probability(offset: tf.Tensor, deviation: tf.Tensor) -> tf.Tensor:
    """Return the probability that noise moves a point by an odd number of decision regions.

    The regions have the width 1, and the point starts at `offset` within its own.
    """
    tails = _tail(offset, deviation) + _tail(1 - offset, deviation)
    tails -= _tail(1 + offset, deviation) + _tail(2 - offset, deviation)
    decay = -0.5 * tf.square(math.pi * deviation)
    first = sin_of_turns(offset / 2)
    third = first * (3 - 4 * tf.square(first))
    series = 0.5 - 2 / math.pi * (first * tf.exp(decay) + third * (tf.exp(9 * decay) / 3))
    return tf.where(deviation < _SERIES_SWITCH, tails, series)


def _expected_without_modulo(
    position: tf.Tensor, deviation: tf.Tensor, sent: tf.Tensor, qam: Qam
) -> tf.Tensor:
    """Crossing a boundary flips one Gray bit, so each boundary adds or takes one tail."""
    errors = counted_errors(position, sent, qam, modulo=False)
    for width, shift in qam.bit_waves:
        for boundary in range(width - shift, qam.size, width):
            near_cell = boundary - tf.cast(position < boundary, position.dtype)
            sign = 1 - 2 * _is_wrong(near_cell, sent, width, shift)
            errors += sign * _tail(tf.abs(position - boundary), deviation)
    return errors
