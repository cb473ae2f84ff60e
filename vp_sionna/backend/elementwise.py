"""Sums and choices over a short first axis, elementwise across the batch.

XLA on a CPU compiles a sum of slices to one vectorised loop, several times faster than its own
reduction over a leading axis. Elsewhere one reduction wins.

No choice here compares floats for equality, as XLA may compute a value twice, rounded differently.
"""

import functools
import math

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.slices import in_slices

_MAX_UNROLLED_ROWS = 256


def _should_unroll(x: tf.Tensor) -> bool:
    return forms.current() == "cpu" and x.shape[0] <= _MAX_UNROLLED_ROWS


def sum_rows(x: tf.Tensor) -> tf.Tensor:
    """Sum over the first axis."""
    return tf.add_n(tf.unstack(x)) if _should_unroll(x) else tf.reduce_sum(x, 0)


def max_rows(x: tf.Tensor) -> tf.Tensor:
    """Take the largest value over the first axis."""
    if _should_unroll(x):
        return functools.reduce(tf.maximum, tf.unstack(x))
    return tf.reduce_max(x, 0)


def dot_rows(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Sum of a * b over the first axis. Elementwise, so a GPU's TF32 never touches it."""
    if _should_unroll(a):
        return tf.add_n([x * y for x, y in zip(tf.unstack(a), tf.unstack(b))])
    return tf.reduce_sum(a * b, 0)


def squared_norm(matrix: tf.Tensor) -> tf.Tensor:
    """Return the sum of the squared entries of `matrix` [rows, columns, C]."""
    if forms.is_entrywise(matrix):
        return tf.add_n([x * x for row in tf.unstack(matrix) for x in tf.unstack(row)])
    return sum_rows(forms.cpu_barrier(dot_rows(matrix, matrix)))


def matvec(matrix: tf.Tensor, x: tf.Tensor, transposed: bool = False) -> tf.Tensor:
    """Return `matrix` [rows, columns, C], or its transpose, times each vector of `x` [n, F, C]."""
    num_products = matrix.shape[0] * matrix.shape[1]
    return in_slices(lambda vectors: _matvec(matrix, vectors, transposed), num_products, x)


def _matvec(matrix: tf.Tensor, x: tf.Tensor, transposed: bool) -> tf.Tensor:
    if forms.is_entrywise(matrix):
        rows, entries = [tf.unstack(row) for row in tf.unstack(matrix)], tf.unstack(x)
        lines = zip(*rows) if transposed else rows
        return tf.stack([tf.add_n([a * b for a, b in zip(line, entries)]) for line in lines])
    if not (transposed or forms.tracing_for_xla()):  # A transposition would be a pass of its own.
        return tf.reduce_sum(matrix[:, :, None] * x, 1)
    columns = matrix if transposed else tf.transpose(matrix, [1, 0, 2])
    return forms.cpu_barrier(dot_rows(columns[:, :, None], x[:, None]))


def times_i(x: tf.Tensor) -> tf.Tensor:
    """Multiply by i a complex `x` that has its two parts on the first axis."""
    return tf.reverse(x, [0]) * column([-1, 1], x)


def batch_numbers(x: tf.Tensor) -> tf.Tensor:
    """Return 0, 1, ... over all entries of `x`, in its shape."""
    numbers = forms.iota(x.shape.num_elements() or tf.size(x, forms.integer_type()))
    return tf.ensure_shape(tf.reshape(numbers, tf.shape(x)), x.shape)


def row_numbers(x: tf.Tensor) -> tf.Tensor:
    """Return 0, 1, ... along the first axis, to broadcast against `x`."""
    numbers = np.arange(x.shape[0]).reshape([-1] + [1] * (x.shape.rank - 1))
    return tf.constant(numbers, forms.integer_type())


def column(values: object, like: tf.Tensor, rank: int | None = None) -> tf.Tensor:
    """Return a constant that runs along the first axis and broadcasts against `like`."""
    rank = rank or like.shape.rank
    return tf.constant(np.reshape(np.asarray(values), [-1] + [1] * (rank - 1)), like.dtype)


def sin_of_turns(turns: tf.Tensor) -> tf.Tensor:
    """Return sin(2 pi turns). On a CPU, XLA's own sine is not vectorised, and a series is."""
    if forms.current() != "cpu" or turns.dtype != tf.float32:
        return tf.sin(2 * math.pi * turns)
    angle = 2 * math.pi * (tf.abs(turns + 0.25 - tf.math.rint(turns + 0.25)) - 0.25)
    series = 0.0
    for power in range(13, 0, -2):  # Exact to single precision within a quarter turn.
        series = 1 / math.factorial(power) - series * tf.square(angle)
    return angle * series


def least_row(x: tf.Tensor) -> tf.Tensor:
    """Return the index of a row where `x` is least. It is some row's even for NaN.

    It is one reduction, which a compiler does not repeat, so all its users see the same row.
    """
    return forms.xla_barrier(tf.argmin(x, 0, forms.integer_type()))


def least_tag(x: tf.Tensor, tags: tf.Tensor) -> tf.Tensor:
    """Return the tag of the first row where `x` is least. It is some row's even for NaN.

    It is faster than `least_row`. The `tags` rise from row to row, and are floats, as a GPU has no
    kernel for the least of integers.
    """
    if not forms.tracing_for_xla():  # Here `x` is stored, so its least value is in it.
        is_larger = x > tf.reduce_min(x, 0)
        return tf.reduce_min(tf.where(is_larger, tf.constant(tags.dtype.max, tags.dtype), tags), 0)
    (least, tag), *others = zip(tf.unstack(x), tf.unstack(tags))
    for value, own in others:
        least, tag = tf.minimum(value, least), tf.where(value < least, own, tag)
    return forms.xla_barrier(tag)


def pick_row(x: tf.Tensor | list[tf.Tensor], index: tf.Tensor) -> tf.Tensor:
    """Return row `index` of `x`, where the index differs across the batch."""
    if forms.current() != "cpu" and not isinstance(x, list):  # Each slice would be stored.
        rows = x[:, None] if x.shape.rank == index.shape.rank else x
        return tf.reduce_sum(
            tf.where(tf.equal(row_numbers(rows), index), rows, tf.zeros([], x.dtype)), 0
        )
    picked, *others = x if isinstance(x, list) else tf.unstack(x)
    for number, row in enumerate(others, 1):
        picked = tf.where(tf.equal(index, number), row, picked)
    return picked


def pick_rows(tensors: list[tf.Tensor], index: tf.Tensor) -> tf.Tensor:
    """Return `pick_row` of each of `tensors`, stacked."""
    if forms.current() == "gpu":  # A stack of them all would be stored.
        return tf.stack([pick_row(x, index) for x in tensors])
    return pick_row(tf.stack(tensors, 1), index)


def gather_rows(x: tf.Tensor, indices: tf.Tensor) -> tf.Tensor:
    """Return the rows `indices` [B', F, C] of each of x [n, B, F, C], by a gather."""
    row = indices[0]
    places = indices * tf.size(row, indices.dtype) + batch_numbers(row)
    # A CPU's gather pays for each piece, so the n values of a place become one.
    pieces = tf.gather(tf.transpose(tf.reshape(x, [x.shape[0], -1])), tf.reshape(places, [-1]))
    gathered = tf.reshape(tf.transpose(pieces), tf.concat([[x.shape[0]], tf.shape(indices)], 0))
    return tf.ensure_shape(gathered, [x.shape[0], *indices.shape])


def least_rows(x: tf.Tensor, count: int) -> list[tf.Tensor]:
    """Return the `count` least of x [m, n, F, C], least first, and their indices on both axes."""
    negated = tf.transpose(tf.reshape(-x, [x.shape[0] * x.shape[1], -1]))
    negated, indices = tf.math.top_k(negated, count)
    # TensorFlow would move a transposition that came next before this cast, and so to the host.
    indices = tf.cast(indices, forms.integer_type())
    shape = tf.concat([[count], tf.shape(x)[2:]], 0)
    return [
        tf.ensure_shape(tf.reshape(tf.transpose(found), shape), [count, *x.shape[2:]])
        for found in (-negated, indices // x.shape[1], indices % x.shape[1])
    ]


def finite(x: tf.Tensor) -> tf.Tensor:
    """Return `x` with 0 for NaN, which has no order.

    The factors still carry the NaN to the output.
    """
    return tf.where(tf.math.is_finite(x), x, tf.zeros([], x.dtype))


def swap_to_front(x: tf.Tensor, chosen: tf.Tensor) -> tf.Tensor:
    """Return `x` [..., n, C] with each channel's `chosen` column and its first one swapped."""
    is_chosen = tf.equal(np.arange(x.shape[-2])[:, None], tf.cast(chosen, tf.int64))
    front = tf.reduce_sum(tf.where(is_chosen, x, tf.zeros([], x.dtype)), -2, keepdims=True)
    return tf.concat([front, tf.where(is_chosen[1:], x[..., :1, :], x[..., 1:, :])], -2)
