"""Algebra on batches of small matrices, without a GPU's solver calls or its TF32 products."""

import numpy as np
import tensorflow as tf


def solve(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return a^-1 b by Gauss-Jordan, which needs no pivoting as `a` is positive definite."""
    size, rows = a.shape[-1], tf.concat([a, b], -1)
    for k in range(size):
        pivot = tf.math.real(rows[..., k, None, k, None])
        pivot_row = rows[..., k, None, :] * tf.cast(1 / pivot, rows.dtype)
        rows = tf.where(
            np.arange(size)[:, None] == k, pivot_row, rows - rows[..., k, None] * pivot_row
        )
    return rows[..., size:]


def product(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return the matrix product a b."""
    return tf.reduce_sum(a[..., None] * b[..., None, :, :], -2)
