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


def inverse(a: tf.Tensor) -> tf.Tensor:
    """Return the inverse of a real positive definite `a`, by sweeping each pivot in turn."""
    size = a.shape[-1]
    units = tf.constant(np.eye(size), a.dtype)

    def sweep(k: tf.Tensor, a: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        unit = units[k]
        column = tf.reduce_sum(a * unit, -1)
        pivot = tf.reduce_sum(column * unit, -1)[..., None, None]
        others = 1 - unit
        factor = column * others - unit
        kept = a * (others[:, None] * others)
        return k + 1, kept - factor[..., None] * (factor[..., None, :] / pivot)

    # Unrolled, the sweeps would take XLA several times as long to compile.
    return -tf.while_loop(lambda k, _: k < size, sweep, (0, a), maximum_iterations=size)[1]


def product(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return the matrix product a b."""
    return tf.reduce_sum(a[..., None] * b[..., None, :, :], -2)
