"""Gram-Schmidt on complex columns. It gives the real form's factors where each column's two axes
are neighbouring levels, for a quarter of the memory traffic.

A complex matrix is a real tensor [2, rows, columns, C].
"""

from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import dot_rows, row_numbers, times_i
from vp_sionna.backend.forms import materialize, settle
from vp_sionna.lattice.factorization import is_usable


def complex_qr(matrix: tf.Tensor, alpha: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """Q1 and R^-1 of [matrix; sqrt(alpha) I], column by column: each [columns, 2, rows, C].

    R^-1 is NaN where the matrix is unusable, as for `factorize`.
    """
    num_upper, size = matrix.shape[1:3]

    def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        """Re(a^H b), over the first two axes."""
        upper, lower = (
            dot_rows(_as_real(a[:, rows]), _as_real(b[:, rows]))
            for rows in (slice(num_upper), slice(num_upper, None))
        )
        return settle(upper if alpha is None else upper + alpha * lower)

    def eliminate(k: Any, columns: tf.Tensor) -> tf.Tensor:
        a_k = materialize(columns[:, :, k])[:, :, None]
        turned = materialize(times_i(a_k))
        real, imaginary = inner(columns, a_k), inner(columns, turned)
        is_later = row_numbers(real) > tf.cast(k, forms.integer_type())
        scale = tf.where(is_later, 1 / real[k], tf.zeros([], real.dtype))
        return columns - a_k * materialize(real * scale) - turned * materialize(imaginary * scale)

    # The identity below collects R^-1.
    units = np.multiply.outer([1, 0], np.eye(num_upper + size, size, -num_upper))[..., None]
    columns, finished = materialize(tf.pad(matrix, [[0, 0], [0, size], [0, 0], [0, 0]]) + units), []
    for stage in forms.stages(range(size), shortest_loop=4):
        columns = forms.loop(eliminate, columns, len(stage))
        a, columns = columns[:, :, : len(stage)], columns[:, :, len(stage) :]
        finished.append(
            materialize(tf.transpose(a * materialize(tf.math.rsqrt(inner(a, a))), [2, 0, 1, 3]))
        )
    q1, inverse = tf.split(materialize(tf.concat(finished, 0)), [num_upper, size], 2)
    is_sound = is_usable(_as_real(matrix), 2**0.5 * _as_real(inverse))
    return q1, tf.where(materialize(is_sound), inverse, tf.constant(np.nan, matrix.dtype))


def _as_real(x: tf.Tensor) -> tf.Tensor:
    """The first two axes as one."""
    return tf.reshape(x, [x.shape[0] * x.shape[1], x.shape[2], -1])
