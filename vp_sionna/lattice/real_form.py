"""Complex tensors: the real form of a link, in block order, and their powers and real scales."""

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import cpu_barrier


def real_vector(s: tf.Tensor) -> tf.Tensor:
    """Return [Re s; Im s], from [n, ...] to [2n, ...]."""
    return cpu_barrier(tf.concat([tf.math.real(s), tf.math.imag(s)], 0))


def per_stream(x: tf.Tensor) -> tf.Tensor:
    """Repeat each user's value, [U, ...], for both of its real streams, [K, ...]."""
    return tf.concat([x, x], 0)


def per_user(x: tf.Tensor) -> tf.Tensor:
    """Return the sum of each user's two real streams, from [K, ...] to [U, ...]."""
    return tf.add_n(tf.split(x, 2))


def complex_vector(x: tf.Tensor) -> tf.Tensor:
    """Return the inverse of `real_vector`."""
    return tf.complex(*tf.split(x, 2))


def real_channel(h: tf.Tensor) -> tf.Tensor:
    """Return the transpose of H = [[Re h, -Im h], [Im h, Re h]], from h [C, U, M] to [2M, K, C]."""
    re, im = (cpu_barrier(tf.transpose(part(h))) for part in (tf.math.real, tf.math.imag))
    return real_matrix(re, -im)


def real_matrix(re: tf.Tensor, im: tf.Tensor) -> tf.Tensor:
    """Return [[re, -im], [im, re]], from parts [rows, columns, C]."""
    halves = [cpu_barrier(tf.concat(pair, 1)) for pair in ([re, -im], [im, re])]
    return cpu_barrier(tf.concat(halves, 0))


def complex_channel(channel: tf.Tensor) -> tf.Tensor:
    """Return the inverse of `real_channel`."""
    return tf.transpose(tf.complex(*tf.split(channel[: channel.shape[0] // 2], 2, axis=1)))


def wrap(x: tf.Tensor, tau: float | tf.Tensor) -> tf.Tensor:
    """Return real `x` modulo tau, into [-tau/2, tau/2).

    >>> wrap(tf.constant([-2.0, 2.0, 5.0]), 4.0).numpy()
    array([-2., -2.,  1.], dtype=float32)
    """
    x = x - tau * tf.floor(x / tau + 0.5)
    # Rounding can leave a value a hair outside the interval.
    x = tf.where(x < -tau / 2, x + tau, x)
    return tf.where(x >= tau / 2, x - tau, x)


def wrap_axes(z: tf.Tensor, tau: tf.Tensor) -> tf.Tensor:
    """Return complex `z` modulo tau on each axis."""
    return tf.complex(wrap(tf.math.real(z), tau), wrap(tf.math.imag(z), tau))


def squared(x: tf.Tensor) -> tf.Tensor:
    """Return |x|^2, elementwise."""
    return tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x))


def scale(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """Return complex `x` times real `factor`."""
    return tf.complex(tf.math.real(x) * factor, tf.math.imag(x) * factor)


def over_root(v: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
    """Return v / sqrt(gamma). An all-zero v stays zero."""
    tiny = np.finfo(gamma.dtype.as_numpy_dtype).tiny
    return scale(v, tf.math.rsqrt(tf.where(tf.equal(gamma, 0), tiny, gamma)))


def through(h: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Return h x for h [..., U, M] and x [..., M].

    A GPU's matmul would round the products to TF32.
    """
    return tf.reduce_sum(h * x[..., None, :], -1)
