"""Imperfect channel knowledge at the transmitter."""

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
    h: tf.Tensor, unit_noise: tf.Tensor, zeta_db: float, channel_power: tf.Tensor | float
) -> tf.Tensor:
    """Add `unit_noise` to h at zeta dB below a power, which is a scalar or [U]; see eq. (21)."""
    power = tf.convert_to_tensor(channel_power, h.dtype.real_dtype)
    deviation = tf.reshape(tf.sqrt(power) * 10 ** (-zeta_db / 20), [-1, 1])
    return h + unit_noise * tf.complex(deviation, tf.zeros_like(deviation))


def csi_error_bound(h: tf.Tensor, error: tf.Tensor) -> tf.Tensor:
    r"""Return the paper's bound on the error in the channel's inverse that a CSI error causes.

    With the singular values sigma of the channel h and of its error b, the bound is:

    .. math::

        \lVert h^{-1} - (h + b)^{-1} \rVert_F^2
        \lesssim \Big( \sum_i \sigma_i(h)^{-2} \Big)^2 \sum_i \sigma_i(b)^2

    It bounds only the first-order term, so it can fail if the error is as large as the least
    singular value of h.

    Source: Equation (22) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user
    MIMO Systems", Journal of Communications and Networks.

    Args:
        h (complex or float): A square channel, with shape [..., U, U].
        error (complex or float): Its error b, with shape [..., U, U].

    Returns:
        The bound, with shape [...].

    Example:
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
