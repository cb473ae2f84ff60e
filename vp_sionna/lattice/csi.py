"""Imperfect channel knowledge at the transmitter."""

from typing import Any

import tensorflow as tf

from vp_sionna.lattice.real_form import squared


def _squared_norm(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(squared(x), [-2, -1])


def user_powers(h: tf.Tensor) -> tf.Tensor:
    """Return each user's mean of |h|^2 over the finite matrices of h [..., U, M], [U]."""
    powers = tf.reshape(_squared_norm(h[..., None, :]) / h.shape[-1], [-1, h.shape[-2]])
    is_finite = tf.math.is_finite(tf.reduce_sum(powers, 1, keepdims=True))
    total = tf.reduce_sum(tf.where(is_finite, powers, tf.zeros_like(powers)), 0)
    return total / tf.reduce_sum(tf.cast(is_finite, powers.dtype))


def add_csi_error(
    h: tf.Tensor, unit_noise: tf.Tensor, zeta_db: float, channel_power: Any
) -> tf.Tensor:
    """Add `unit_noise` to h at zeta dB below a power, which is a scalar or [U]; see eq. (21)."""
    power = tf.convert_to_tensor(channel_power, h.dtype.real_dtype)
    deviation = tf.reshape(tf.sqrt(power) * 10 ** (-zeta_db / 20), [-1, 1])
    return h + unit_noise * tf.complex(deviation, tf.zeros_like(deviation))


def csi_error_bound(h: tf.Tensor, error: tf.Tensor) -> tf.Tensor:
    """Eq. (22): the bound on |h^-1 - (h + error)^-1|^2 for square h [..., U, U], shape [...].

    It is (sum_i sigma_i(h)^-2)^2 sum_i sigma_i(error)^2. It bounds the first-order term of the
    error, and can fail where the error is as large as the least singular value of h.

    >>> float(csi_error_bound(tf.eye(2), 0.5 * tf.eye(2)))
    2.0
    """
    h, error = tf.convert_to_tensor(h), tf.convert_to_tensor(error)
    if h.shape.rank < 2 or h.shape[-1] != h.shape[-2] or error.shape[-2:] != h.shape[-2:]:
        raise ValueError(
            f"the bound needs h and error of one square shape [..., U, U], got {h.shape} "
            f"and {error.shape}"
        )
    singular_values = tf.math.real(tf.linalg.svd(h, compute_uv=False))
    return tf.square(tf.reduce_sum(singular_values**-2, -1)) * _squared_norm(error)
