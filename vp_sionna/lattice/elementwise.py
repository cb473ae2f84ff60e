"""Reductions over a short first axis, in the form that is fastest for the tracing mode.

XLA compiles a sum of slices to one vectorised loop, several times faster than its own reduction
over a leading axis. Without XLA, each op is a pass over memory and one reduction wins.
"""

import contextlib
import functools

import numpy as np
import tensorflow as tf
from tensorflow.compiler.tf2xla.ops import gen_xla_ops

_MAX_UNROLLED_ROWS = 128

with contextlib.suppress(KeyError):  # Raised if TensorFlow or another library has registered one.
    tf.RegisterGradient("XlaOptimizationBarrier")(lambda op, *gradients: list(gradients))


def tracing_for_xla() -> bool:
    """Whether the ops now being made will be compiled by XLA."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def materialize(x: tf.Tensor) -> tf.Tensor:
    """Make XLA store `x`. Left alone, it recomputes shared values at every later level."""
    if not tracing_for_xla():
        return x
    (kept,) = gen_xla_ops.xla_optimization_barrier([x])
    kept.set_shape(x.shape)
    return kept


def _should_unroll(x: tf.Tensor) -> bool:
    return tracing_for_xla() and x.shape[0] <= _MAX_UNROLLED_ROWS


def sum_rows(x: tf.Tensor) -> tf.Tensor:
    """Sum over the first axis."""
    return tf.add_n(tf.unstack(x)) if _should_unroll(x) else tf.reduce_sum(x, 0)


def dot_rows(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Sum of a * b over the first axis. Elementwise, so a GPU's TF32 never touches it."""
    if _should_unroll(a):
        return tf.add_n([x * y for x, y in zip(tf.unstack(a), tf.unstack(b))])
    return tf.reduce_sum(a * b, 0)


def min_rows(x: tf.Tensor) -> tf.Tensor:
    """Minimum over the first axis."""
    return functools.reduce(tf.minimum, tf.unstack(x)) if _should_unroll(x) else tf.reduce_min(x, 0)


def column(values: object, like: tf.Tensor, rank: int | None = None) -> tf.Tensor:
    """A constant that runs along the first axis and broadcasts against `like`."""
    rank = rank or like.shape.rank
    return tf.constant(np.reshape(np.asarray(values), [-1] + [1] * (rank - 1)), like.dtype)


def equal(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """a == b for finite values. TensorFlow's own broadcasting comparison is far slower."""
    return tf.equal(a - b, 0)


def least_tag(x: tf.Tensor, tags: tf.Tensor, fallback: float) -> tf.Tensor:
    """The smallest tag among the rows where `x` is least; at most `fallback`, even for NaN."""
    is_least = equal(x, materialize(min_rows(x)))
    return materialize(min_rows(tf.where(is_least, tags, tf.constant(fallback, tags.dtype))))


def mark_least(x: tf.Tensor) -> tf.Tensor:
    """1 in the first row where `x` is least and 0 in the others."""
    indices = column(range(x.shape[0]), x)
    return materialize(tf.cast(equal(indices, least_tag(x, indices, x.shape[0])), x.dtype))
