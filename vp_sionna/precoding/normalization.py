"""The last two steps: the gain that each user's symbols arrive with, and the power scale gamma.

A user receives beta u + e for u = s + tau t. At low SNR, MMSE precoding makes beta far smaller
than 1. A classic receiver takes beta for 1, and a shaped receiver's gamma includes it.

These steps work on any layout of the tensors, because only `Block` knows about their axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.precoding.options import Options
from vp_sionna.spec.checks import MIN_SHAPED_BLOCK

# Over a short block, interference can cancel a weak user's own signal. Its z is then all error.
_LEAST_GAIN = 1e-6


class Block(NamedTuple):
    """Says which vectors share one gamma with normalization="block"."""

    mean: Callable[[tf.Tensor], tf.Tensor]
    """Replaces each value by the mean over its block."""
    unchecked_length: tf.Tensor | None = None
    """The length of a block, if it is not known until the graph runs."""

    @classmethod
    def along(cls, axis: int) -> "Block":
        return cls(lambda x: tf.reduce_mean(x, axis, keepdims=True) + tf.zeros_like(x))


class Distortion(NamedTuple):
    """How each user's signal differs from u without noise, for each vector.

    The user receives (1 - loss) u and a rest that is orthogonal to u. Only a shaped receiver needs
    the last three fields.
    """

    interference: tf.Tensor
    """The power of the whole difference from u."""
    excess_energy: tf.Tensor | None = None
    """|u|^2 - |s|^2"""
    energy: tf.Tensor | None = None
    """|u|^2"""
    loss: tf.Tensor | None = None
    scatter: tf.Tensor | None = None
    """The power of the orthogonal rest."""


class EffectiveLink(NamedTuple):
    """The link that each user's receiver sees, over a block."""

    gain: tf.Tensor | None
    """beta, or None for a classic receiver."""
    interference: tf.Tensor
    """The power of e / beta."""
    symbol_power: tf.Tensor | None
    """The mean of |u|^2, with that of |s|^2 taken as 1. It is exactly 1 where t is always 0."""


class Scaling(NamedTuple):
    """The transmitter sends v / sqrt(power), and each user multiplies y by sqrt(gamma)."""

    power: tf.Tensor
    amplitudes: tf.Tensor | None
    """Each user's a_u beta_u, or None if all of them are 1."""
    gammas: tf.Tensor
    """The power over each squared amplitude. It is 0 for a user who is not scheduled."""


def block_mean(options: Options, block: Block, values: tf.Tensor) -> tf.Tensor:
    """Return `values` as the receivers know them: for each vector, or as their block's mean."""
    if options.normalization == "vector":
        return values
    return block.mean(values)


def unbias(
    options: Options, distortion: Distortion, block: Block, served: tf.Tensor | None = None
) -> EffectiveLink:
    """Return the link that the receivers see. For shaped ones, beta is fitted by least squares."""

    def mean(values: tf.Tensor) -> tf.Tensor:
        """Average over those vectors of a block in which the user is served."""
        if served is None:
            return block_mean(options, block, values)
        weights = tf.cast(served, values.dtype)
        shares = tf.math.divide_no_nan(weights, block_mean(options, block, weights))
        return block_mean(options, block, values * weights) * shares

    interference, excess_energy, energy, loss, scatter = distortion
    symbol_power = None if excess_energy is None else cpu_barrier(1 + mean(excess_energy))
    if energy is None or loss is None or scatter is None:
        return EffectiveLink(None, mean(interference), symbol_power)

    common_loss = tf.math.divide_no_nan(mean(loss * energy), mean(energy))
    common_loss = tf.minimum(common_loss, 1 - _LEAST_GAIN)
    gain = 1 - common_loss
    interference = mean(scatter + tf.square(loss - common_loss) * energy) / tf.square(gain)
    if block.unchecked_length is not None:
        gain = tf.where(block.unchecked_length >= MIN_SHAPED_BLOCK, gain, np.nan)
    return EffectiveLink(cpu_barrier(gain), cpu_barrier(interference), symbol_power)


def normalize(
    options: Options,
    power: tf.Tensor,
    amplitudes: tf.Tensor | None,
    gain: tf.Tensor | None,
    block: Block,
) -> Scaling:
    """Return the scales that meet the power limit, for each vector's `power` |v|^2."""
    power = block_mean(options, block, power)
    if gain is not None:
        amplitudes = gain if amplitudes is None else amplitudes * gain
    if amplitudes is None:
        return Scaling(power, None, power)
    divisors = tf.where(tf.equal(amplitudes, 0), tf.constant(np.inf, power.dtype), amplitudes)
    return Scaling(power, amplitudes, power / tf.square(divisors))


def stated_interference(options: Options, interference: tf.Tensor, gammas: tf.Tensor) -> tf.Tensor:
    """Add what the CSI error that the options state leaks into each z."""
    return interference + options.csi_error_variance * gammas
