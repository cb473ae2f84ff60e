"""A CPU works through a large batch fastest in tiles that stay in its cache."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.numpy_behavior import standard_rules

Structure = TypeVar("Structure")

_CACHED_VALUES, _VECTOR_LANES, _LEAST_TILE = 2**17, 16, 80


def cached_tile(batch_size: int, values_per_draw: int) -> int:
    """Return the draws that fit a CPU's cache. Strides that are a power of two would collide there.

    >>> cached_tile(10_000, 200), cached_tile(8, 200)
    (592, 8)
    """
    most = max(_CACHED_VALUES // values_per_draw, _LEAST_TILE)
    sizes = [size for size in range(_VECTOR_LANES, most + 1, 2 * _VECTOR_LANES) if 2 * size > most]
    # The largest of those that overshoot the batch least, in steps of 2%.
    best = min(reversed(sizes), key=lambda size: -batch_size % size * 50 // batch_size)
    return best if batch_size > most else batch_size


def in_tiles(
    function: Callable[..., Structure], tile: int, inputs: Sequence[tf.Tensor], is_cut: list[bool]
) -> Structure:
    """Return `function(*inputs)` under XLA. Its outputs and the cut inputs have the batch first."""
    size = inputs[is_cut.index(True)].shape[0]
    count = -(-size // tile)
    cuts = [cut for cut, x in zip(is_cut, inputs) if x is not None]

    def flat(*tensors: tf.Tensor) -> Structure:
        return function(*_refilled(inputs, tensors))

    specs = [
        tf.TensorSpec([tile, *x.shape[1:]] if cut else x.shape, x.dtype)
        for x, cut in zip(_present(inputs), cuts)
    ]
    traced = tf.function(flat, jit_compile=True, autograph=False).get_concrete_function(*specs)

    @tf.custom_gradient
    def tiled(*tensors: tf.Tensor) -> tuple[list[tf.Tensor], Callable]:
        def add_tile(index: tf.Tensor, stacks: list[tf.Tensor]) -> list[tf.Tensor]:
            rows = tf.minimum(index * tile + tf.range(tile), size - 1)
            found = traced(*(tf.gather(x, rows) if cut else x for x, cut in zip(tensors, cuts)))
            pairs = zip(stacks, _present(found))
            # A linear precoder has no leaves, and a scatter refuses what is empty.
            return [
                stack if 0 in x.shape else tf.tensor_scatter_nd_update(stack, [[index]], x[None])
                for stack, x in pairs
            ]

        @standard_rules()
        def gradient(*upstream: tf.Tensor) -> list[tf.Tensor]:
            """Differentiate the whole batch at once, as XLA cannot go back through nested loops."""
            pairs = zip(_present(flat(*tensors)), upstream)
            outputs, weights = zip(
                *[x for x in pairs if x[0].dtype.is_floating or x[0].dtype.is_complex]
            )
            return tf.gradients(list(outputs), list(tensors), list(weights))

        stacks = [
            tf.broadcast_to(forms.xla_barrier(tf.zeros([], x.dtype)), [count, *x.shape])
            for x in _present(traced.structured_outputs)
        ]
        stacks = forms.loop(add_tile, stacks, count)
        return [tf.reshape(x, [count * tile, *x.shape[2:]])[:size] for x in stacks], gradient

    return _refilled(traced.structured_outputs, tiled(*_present(inputs)))


def _present(structure: object) -> list[tf.Tensor]:
    return [x for x in tf.nest.flatten(structure) if x is not None]


def _refilled(structure: Structure, tensors: Sequence[tf.Tensor]) -> Structure:
    given = iter(tensors)
    return tf.nest.map_structure(lambda x: x if x is None else next(given), structure)
