"""The real form of a complex link, in block order."""

import tensorflow as tf

from vp_sionna.lattice.elementwise import materialize


def real_vector(s: tf.Tensor) -> tf.Tensor:
    """[Re s; Im s], from [n, ...] to [2n, ...]."""
    return materialize(tf.concat([tf.math.real(s), tf.math.imag(s)], 0))


def complex_vector(x: tf.Tensor) -> tf.Tensor:
    """The inverse of `real_vector`."""
    return tf.complex(*tf.split(x, 2))


def real_channel(h: tf.Tensor) -> tf.Tensor:
    """The transpose of H = [[Re h, -Im h], [Im h, Re h]], from h [C, U, M] to [2M, K, C]."""
    h = tf.transpose(h)
    re, im = materialize(tf.math.real(h)), materialize(tf.math.imag(h))
    return materialize(tf.concat([tf.concat([re, im], 1), tf.concat([-im, re], 1)], 0))


def wrap(x: tf.Tensor, tau: float) -> tf.Tensor:
    """Real `x` modulo tau, into [-tau/2, tau/2).

    >>> wrap(tf.constant([-2.0, 2.0, 5.0]), 4.0).numpy()
    array([-2., -2.,  1.], dtype=float32)
    """
    x = x - tau * tf.floor(x / tau + 0.5)
    # Rounding can leave a value a hair outside the interval.
    x = tf.where(x < -tau / 2, x + tau, x)
    return tf.where(x >= tau / 2, x - tau, x)
