"""A line of sight from a uniform linear array, added to scattered paths."""

import math

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.power import scale


def direct_share(k_factor_db: float) -> float:
    """The share of the power that the line of sight has, K / (K + 1).

    >>> direct_share(0)
    0.5
    """
    return 1 / (1 + 10 ** (-k_factor_db / 10))


def add_line_of_sight(scattered: tf.Tensor, k_factor_db: float, uniforms: tf.Tensor) -> tf.Tensor:
    """Rician channels [C, U, M], from two numbers in [0, 1) per user, [2, C, U].

    One sets the user's angle within 90 degrees of broadside, and the other the phase of its path.
    The antennas are half a wavelength apart.
    """
    angle, phase = tf.unstack(tf.cast(uniforms, scattered.dtype.real_dtype)[..., None])
    antennas = tf.constant(np.arange(scattered.shape[-1]), angle.dtype)
    radians = math.pi * (antennas * tf.sin(math.pi * (angle - 0.5)) + 2 * phase)
    direct = tf.complex(tf.cos(radians), tf.sin(radians))
    return sum(
        scale(paths, tf.constant(direct_share(sign * k_factor_db) ** 0.5, angle.dtype))
        for paths, sign in ((direct, 1), (scattered, -1))
    )
