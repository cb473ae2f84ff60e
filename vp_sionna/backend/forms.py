"""The three forms in which the lattice code is built. They give the same results up to rounding.

plain  without XLA: the algorithms as their files state them, each op a pass over memory
cpu    XLA on a CPU: loops over levels, which compile quickly, and every shared value stored
gpu    XLA on a GPU: a tensor per entry and little stored, as memory traffic sets the time
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import tensorflow as tf

from vp_sionna.backend import private_api
from vp_sionna.environment import forced_form
from vp_sionna.gpu_setup import has_plugin_gpu

State = TypeVar("State")

_MAX_LOOPS = 4
# Beyond these sizes, a GPU's compiler takes minutes.
_MAX_UNROLLED_LEVELS, _MAX_ENTRIES = 16, 128


def tracing_for_xla() -> bool:
    """Return whether the ops now being made will be compiled by XLA."""
    return not tf.executing_eagerly() and private_api.is_in_xla_context()


def current() -> str:
    """Return the form for the ops now being made."""
    return for_xla() if tracing_for_xla() else "plain"


def for_xla() -> str:
    """Return the form that suits the current device, unless the environment forces one."""
    if form := forced_form():
        return form
    if not _has_gpu():
        return "cpu"
    with tf.init_scope():
        return "gpu" if "GPU" in tf.add(0.0, 0.0).device else "cpu"


def is_traced_in_loops(num_levels: int) -> bool:
    """Return whether a graph loops over these levels, because tracing each would be slow."""
    if tracing_for_xla():
        return True
    return num_levels > _MAX_UNROLLED_LEVELS and not tf.executing_eagerly()


def integer_type() -> tf.DType:
    """Return the type of indices.

    Without XLA, TensorFlow keeps a GPU's int32 tensors on the host.
    """
    return tf.int32 if tracing_for_xla() else tf.int64


def is_entrywise(matrix: tf.Tensor) -> bool:
    """Return whether each entry of `matrix` [rows, columns, ...] is best a tensor of its own."""
    return current() == "gpu" and matrix.shape[0] * matrix.shape[1] <= _MAX_ENTRIES


def cpu_barrier(x: tf.Tensor) -> tf.Tensor:
    """Make XLA store `x` on a CPU, where it would recompute shared values at every later level."""
    return _barrier(x) if current() == "cpu" else x


def xla_barrier(x: tf.Tensor) -> tf.Tensor:
    """Make XLA store `x` on any device: a decision, or what much else is computed from."""
    return _barrier(x) if tracing_for_xla() else x


def spread(small: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Return `small`, broadcast against `like` when the program runs.

    Given a constant, TensorFlow would bake one of the batch's size into the program.
    """
    shape = tf.broadcast_dynamic_shape(tf.shape(small), tf.shape(like))
    static = tf.broadcast_static_shape(small.shape, like.shape)
    return tf.ensure_shape(tf.broadcast_to(xla_barrier(small), shape), static)


def zeros(like: tf.Tensor) -> tf.Tensor:
    """Return `tf.zeros_like`, by `spread`."""
    return spread(tf.zeros([], like.dtype), like)


def iota(size: int | tf.Tensor) -> tf.Tensor:
    """Return `tf.range(size)`, from two constants that are about the root of `size` long."""
    if not (tracing_for_xla() and isinstance(size, int)):
        return tf.range(tf.cast(size, integer_type()))
    side = math.isqrt(size) + 1
    return tf.reshape(xla_barrier(tf.range(side))[:, None] * side + tf.range(side), [-1])[:size]


def stages(levels: range, shortest_loop: int) -> list[range]:
    """Return `levels` in runs that share their shapes: a few long ones where they run as loops."""
    is_looped = current() == "cpu" or len(levels) > _MAX_UNROLLED_LEVELS
    length = max(shortest_loop, -(-len(levels) // _MAX_LOOPS)) if is_looped else 1
    return [levels[start : start + length] for start in range(0, len(levels), length)]


def loop(step: Callable[[int | tf.Tensor, State], State], state: State, count: int) -> State:
    """Repeat `state = step(index, state)`. The index is a tensor unless `count` is 1."""
    if count == 1:
        return step(0, state)

    def body(index: tf.Tensor, old: State) -> tuple[tf.Tensor, State]:
        return index + 1, tf.nest.map_structure(_with_shape_of, step(index, old), old)

    # XLA's gradients need a limit. Without XLA, a GPU would check it, and the host wait for that.
    limit = count if tracing_for_xla() else None
    # One round at a time, so that a graph holds the tensors of only one.
    return tf.while_loop(
        lambda index, _: index < count,
        body,
        (0, state),
        maximum_iterations=limit,
        parallel_iterations=1,
    )[1]


def with_next_row(rows: tf.Tensor, index: int | tf.Tensor, row: tf.Tensor) -> tf.Tensor:
    """Return `rows` with `row` added, in a `loop` whose round `index` finds that row of them."""
    if tracing_for_xla():
        return tf.tensor_scatter_nd_update(rows, [[index]], row[None])
    # The index is on the host, and the rows arrive at their places by the last round.
    return tf.concat([rows[1:], row[None]], 0)


def _with_shape_of(new: tf.Tensor | None, old: tf.Tensor) -> tf.Tensor:
    if isinstance(new, tf.Tensor):
        new.set_shape(old.shape)
    return new


def _barrier(x: tf.Tensor) -> tf.Tensor:
    return _with_shape_of(private_api.optimization_barrier(x), x)


@functools.cache
def _has_gpu() -> bool:
    return bool(tf.config.list_logical_devices("GPU")) and not has_plugin_gpu()
