"""The gain with which MMSE precoding delivers u = s + tau t, and what is left beside it.

A user receives beta u + e. At low SNR beta is far below 1, and taking it for 1 counts most of the
signal as interference. The transmitter knows beta, and the shaped receiver's gamma includes it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import per_stream, per_user

# Over a short block, interference can cancel a weak user's own signal. Its z is then all error.
_LEAST_GAIN = 1e-6


class Arrival(NamedTuple):
    """Each user receives (1 - loss) u and a rest that is orthogonal to u. All are [U, F, C]."""

    loss: tf.Tensor
    scatter: tf.Tensor
    """The power of that rest."""
    energy: tf.Tensor
    """|u|^2"""
    excess: tf.Tensor
    """|u|^2 - |s|^2"""

    @classmethod
    def of_vectors(cls, symbols: tf.Tensor, offsets: tf.Tensor, residual: tf.Tensor) -> "Arrival":
        """From s, tau t and u - H v, each [K, F, C]."""
        u = symbols + offsets
        energy = per_user(tf.square(u))
        loss = tf.math.divide_no_nan(per_user(u * residual), energy)
        scatter = per_user(tf.square(residual - per_stream(loss) * u))
        return cls(loss, scatter, energy, per_user(offsets * (symbols + u)))

    @classmethod
    def of_probes(cls, residual: tf.Tensor, zero: tf.Tensor) -> "Arrival":
        """The mean over the data, from the residual [K, U, C] of a 1 sent to each user in turn."""
        is_own = np.eye(*residual.shape[:2])[..., None]
        loss, scatter = (
            per_user(tf.reduce_sum(x, 1, keepdims=True)) + zero
            for x in (residual * is_own, tf.square(residual) * (1 - is_own))
        )
        return cls(loss, scatter, tf.ones_like(loss), tf.zeros_like(loss))


class Delivery(NamedTuple):
    """What a user gets over a block."""

    gain: tf.Tensor
    """beta; None for a classic receiver, which takes it for 1."""
    interference: tf.Tensor
    """The power of e / beta."""
    power: tf.Tensor
    """The mean of |u|^2, with that of |s|^2 taken as 1. It is exactly 1 where t is always 0."""


def unbiased(arrival: Arrival, block_mean: Callable[[tf.Tensor], tf.Tensor]) -> Delivery:
    """By least squares over a block."""
    loss, scatter, energy, excess = arrival
    common = tf.math.divide_no_nan(block_mean(loss * energy), block_mean(energy))
    common = tf.minimum(common, 1 - _LEAST_GAIN)
    interference = block_mean(scatter + tf.square(loss - common) * energy)
    return Delivery(1 - common, interference / tf.square(1 - common), 1 + block_mean(excess))
