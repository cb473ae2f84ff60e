"""Powers and real scales of complex tensors."""

import numpy as np
import tensorflow as tf


def squared(x: tf.Tensor) -> tf.Tensor:
    """|x|^2, elementwise."""
    return tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x))


def scale(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """Complex `x` times real `factor`."""
    return tf.complex(tf.math.real(x) * factor, tf.math.imag(x) * factor)


def normalize(v: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
    """v / sqrt(gamma). An all-zero v stays zero."""
    tiny = np.finfo(gamma.dtype.as_numpy_dtype).tiny
    return scale(v, tf.math.rsqrt(tf.where(tf.equal(gamma, 0), tiny, gamma)))


def through(h: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """h x for h [..., U, M] and x [..., M]. A GPU's matmul would round the products to TF32."""
    return tf.reduce_sum(h * x[..., None, :], -1)
