"""Between the user's leading axes and the lattice code's two: F vectors on each of C channels."""

import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.real_form import real_channel


class Batching:
    """Splits leading axes into those where the channel changes (C) and those that share it (F)."""

    def __init__(self, s: tf.Tensor, h: tf.Tensor, *per_user: tf.Tensor) -> None:
        """`per_user` are the other inputs of the factorisation, each [..., 1] or [..., U]."""
        shapes = [h.shape[:-2], *(x.shape[:-1] for x in per_user)]
        channel = functools.reduce(tf.broadcast_static_shape, shapes)
        self.leading = leading = tuple(tf.broadcast_static_shape(channel, s.shape[:-1]))
        self._sizes: list[Any] = list(leading)
        if None in leading:
            shapes = [tf.shape(h)[:-2], *(tf.shape(x)[:-1] for x in (s, *per_user))]
            dynamic = functools.reduce(tf.broadcast_dynamic_shape, shapes)
            self._sizes = [dynamic[i] if n is None else n for i, n in enumerate(leading)]
        channel = [1] * (len(leading) - len(channel)) + channel.as_list()
        shared = [axis for axis, size in enumerate(channel) if size == 1]
        own = [axis for axis, size in enumerate(channel) if size != 1]
        self._order = shared + own
        self._channel_sizes = [1 if i in shared else n for i, n in enumerate(self._sizes)]
        self._flat = [math.prod(self._sizes[axis] for axis in axes) for axes in (shared, own)]

    def per_channel(self, x: tf.Tensor, trailing: list[int]) -> tf.Tensor:
        """[..., *trailing] to [C, *trailing]."""
        x = _broadcast(x, [*self._channel_sizes, *trailing])
        return tf.reshape(x, [self._flat[1], *trailing])

    def per_user(self, x: tf.Tensor) -> tf.Tensor:
        """[..., U] to [U, C], or to [U, 1] if it is the same for all channels."""
        if x.shape[:-1].num_elements() == 1:
            return tf.reshape(x, [-1, 1])
        return tf.transpose(self.per_channel(x, [x.shape[-1]]))

    def channel_and_noise(self, h: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """H^T from h [..., U, M], and `noise` [..., 1 or U] as [C] or [U, C]."""
        noise = self.per_user(noise)
        channel = real_channel(self.per_channel(h, list(h.shape[-2:])))
        return channel, noise[0] if noise.shape[0] == 1 else noise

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
        x.set_shape([*self.leading, size])  # A GPU cannot run tf.ensure_shape on every type.
        return x

    def restore(self, x: Any) -> tf.Tensor:
        """[F, C], or one value for all, to [...]."""
        x = tf.convert_to_tensor(x)
        moved = tf.cast(x, forms.integer_type()) if x.dtype == tf.int32 else x
        return tf.cast(self.restore_rows(_broadcast(moved, self._flat)[None])[..., 0], x.dtype)


def _broadcast(x: tf.Tensor, shape: list[Any]) -> tf.Tensor:
    if all(isinstance(size, int) for size in shape) and x.shape == shape:
        return x
    return tf.broadcast_to(x, tf.convert_to_tensor(shape, tf.int32))
