"""Bounds the memory of a long block, by taking its vectors a slice at a time."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import tensorflow as tf

MOST_VALUES = 2**24
"""The values of one channel's vectors that a function may work on at once."""

Outputs = TypeVar("Outputs")


def in_slices(
    function: Callable[..., Outputs], values_per_vector: int, *inputs: tf.Tensor
) -> Outputs:
    """Compute `function(*inputs)`, which treats each of the F vectors on its own.

    The inputs are [..., F or 1, C], and the first has all F. The outputs are [..., F, C] or None.
    """
    num_vectors, size = inputs[0].shape[-2], max(MOST_VALUES // values_per_vector, 1)
    if num_vectors is None or num_vectors <= size:
        return function(*inputs)

    def of_slice(vectors: tf.Tensor) -> Outputs:
        sliced = [x if x.shape[-2] == 1 else tf.gather(x, vectors, axis=-2) for x in inputs]
        return function(*sliced)

    # The last slice is filled with copies of the last vector.
    count = -(-num_vectors // size)
    slices = np.minimum(np.arange(count * size), num_vectors - 1).reshape(count, size)
    example = of_slice(slices[0])  # Only its structure is used, so a graph never computes it.
    stacks = tf.map_fn(
        lambda vectors: _tensors(of_slice(vectors)),
        slices,
        fn_output_signature=[x.dtype for x in _tensors(example)],
        parallel_iterations=1,
    )
    joined = iter([tf.concat(tf.unstack(x, count), -2)[..., :num_vectors, :] for x in stacks])
    return tf.nest.map_structure(lambda x: None if x is None else next(joined), example)


def _tensors(structure: object) -> list[tf.Tensor]:
    return [x for x in tf.nest.flatten(structure) if x is not None]
