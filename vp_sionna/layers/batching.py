"""Between the user's leading axes and the lattice code's two: F vectors on each of C channels."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

Shape = tuple[int | None, ...]


def broadcast_leading(shapes: dict[str, Shape], variances: tuple[str, ...]) -> Shape:
    """The common shape of the named leading axes.

    Sionna aligns a short `no` with the first axes in some blocks and the last in others, so the
    `variances` must be single values or have every axis.
    """
    rank = max(map(len, shapes.values()))
    for name in variances:
        if len(shapes[name]) < rank and set(shapes[name]) - {1}:
            raise ValueError(
                f"{name} has shape {list(shapes[name])}, but there are {rank} leading axes; pass "
                f"a scalar or give it all {rank}, such as {name}[:, None]"
            )
    try:
        common = tf.TensorShape([])
        for shape in shapes.values():
            common = tf.broadcast_static_shape(common, tf.TensorShape(shape))
    except ValueError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(
            f"the leading axes do not broadcast: {found}; give each the same size or size 1"
        ) from None
    return tuple(common)


class Batching:
    """Splits leading axes into those where the channel changes (C) and those that share it (F)."""

    def __init__(self, leading: Shape, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> None:
        self.leading = leading
        self._sizes: list[Any] = list(leading)
        if None in leading:
            dynamic = tf.broadcast_dynamic_shape(tf.shape(s)[:-1], tf.shape(h)[:-2])
            dynamic = tf.broadcast_dynamic_shape(dynamic, tf.shape(no))
            self._sizes = [dynamic[i] if n is None else n for i, n in enumerate(leading)]
        channel = tf.broadcast_static_shape(h.shape[:-2], no.shape).as_list()
        channel = [1] * (len(leading) - len(channel)) + channel
        shared = [axis for axis, size in enumerate(channel) if size == 1]
        own = [axis for axis, size in enumerate(channel) if size != 1]
        self._order = shared + own
        self._channel_sizes = [1 if i in shared else n for i, n in enumerate(self._sizes)]
        self._flat = [math.prod(self._sizes[axis] for axis in axes) for axes in (shared, own)]

    def per_channel(self, x: tf.Tensor, trailing: list[int]) -> tf.Tensor:
        """[..., *trailing] to [C, *trailing]."""
        x = _broadcast(x, [*self._channel_sizes, *trailing])
        return tf.reshape(x, [self._flat[1], *trailing])

    def per_vector(self, x: tf.Tensor) -> tf.Tensor:
        """[..., n] to [n, F, C]."""
        size = x.shape[-1]
        x = tf.transpose(_broadcast(x, [*self._sizes, size]), [len(self._order), *self._order])
        return tf.reshape(x, [size, *self._flat])

    def restore_rows(self, x: tf.Tensor) -> tf.Tensor:
        """[n, F, C] to [..., n]."""
        size = x.shape[0]
        x = tf.reshape(x, [size, *(self._sizes[axis] for axis in self._order)])
        x = tf.transpose(x, [*(np.argsort(self._order) + 1).tolist(), 0])
        return tf.ensure_shape(x, [*self.leading, size])

    def restore(self, x: Any) -> tf.Tensor:
        """[F, C], or one value for all, to [...]."""
        return self.restore_rows(_broadcast(tf.convert_to_tensor(x), self._flat)[None])[..., 0]


def _broadcast(x: tf.Tensor, shape: list[Any]) -> tf.Tensor:
    if all(isinstance(size, int) for size in shape) and x.shape == shape:
        return x
    return tf.broadcast_to(x, tf.convert_to_tensor(shape, tf.int32))
