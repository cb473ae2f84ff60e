"""Gram-Schmidt on complex columns. It gives the real form's factors where each column's two axes
are neighbouring levels, for a quarter of the memory traffic.

A complex matrix is a real tensor [2, rows, columns, C].
"""

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import dot_rows, row_numbers, times_i
from vp_sionna.backend.forms import cpu_barrier, xla_barrier
from vp_sionna.lattice.factorization import is_usable


def complex_qr(matrix: tf.Tensor, alpha: tf.Tensor | float) -> tuple[tf.Tensor, tf.Tensor]:
    """Return Q1 and R^-1 of [matrix; sqrt(alpha) I], column by column: each [columns, 2, rows, C].

    R^-1 is NaN where the matrix is unusable, as for `factorize`.
    """
    num_upper, size = matrix.shape[1:3]

    def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        """Return Re(a^H b), over the first two axes."""
        upper, lower = (
            dot_rows(_as_real(a[:, rows]), _as_real(b[:, rows]))
            for rows in (slice(num_upper), slice(num_upper, None))
        )
        return xla_barrier(upper if alpha is None else upper + alpha * lower)

    def eliminate(k: tf.Tensor | int, columns: tf.Tensor) -> tf.Tensor:
        a_k = cpu_barrier(columns[:, :, k])[:, :, None]
        turned = cpu_barrier(times_i(a_k))
        real, imaginary = inner(columns, a_k), inner(columns, turned)
        is_later = row_numbers(real) > tf.cast(k, forms.integer_type())
        scale = tf.where(is_later, 1 / real[k], tf.zeros([], real.dtype))
        return columns - a_k * cpu_barrier(real * scale) - turned * cpu_barrier(imaginary * scale)

    # The identity below collects R^-1.
    units = np.multiply.outer([1, 0], np.eye(num_upper + size, size, -num_upper))[..., None]
    columns, finished = cpu_barrier(tf.pad(matrix, [[0, 0], [0, size], [0, 0], [0, 0]]) + units), []
    for stage in forms.stages(range(size), shortest_loop=4):
        columns = forms.loop(eliminate, columns, len(stage))
        a, columns = columns[:, :, : len(stage)], columns[:, :, len(stage) :]
        finished.append(
            cpu_barrier(tf.transpose(a * cpu_barrier(tf.math.rsqrt(inner(a, a))), [2, 0, 1, 3]))
        )
    q1, inverse = tf.split(cpu_barrier(tf.concat(finished, 0)), [num_upper, size], 2)
    is_sound = is_usable(_as_real(matrix), 2**0.5 * _as_real(inverse))
    return q1, tf.where(cpu_barrier(is_sound), inverse, tf.constant(np.nan, matrix.dtype))


def _as_real(x: tf.Tensor) -> tf.Tensor:
    """Return the first two axes as one."""
    return tf.reshape(x, [x.shape[0] * x.shape[1], x.shape[2], -1])
