"""Converts between a user's leading axes and the two of the steps: F vectors on C channels."""

import functools
import math

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.lattice.real_form import real_channel
from vp_sionna.precoding.normalization import Block


class Batching:
    """Splits the leading axes into those where the channel changes (C) and the others (F).

    A channel that several vectors share is then factorised only once.
    """

    def __init__(self, s: tf.Tensor, h: tf.Tensor, *per_user: tf.Tensor | None) -> None:
        """`per_user` are the other inputs of the factorisation, each [..., 1] or [..., U]."""
        others = [x for x in per_user if x is not None]
        shapes = [h.shape[:-2], *(x.shape[:-1] for x in others)]
        channel_shape = functools.reduce(tf.broadcast_static_shape, shapes)
        self._leading = tuple(tf.broadcast_static_shape(channel_shape, s.shape[:-1]))
        self._sizes: list[int | tf.Tensor] = list(self._leading)
        if None in self._leading:
            shapes = [tf.shape(h)[:-2], *(tf.shape(x)[:-1] for x in (s, *others))]
            dynamic = functools.reduce(tf.broadcast_dynamic_shape, shapes)
            self._sizes = [dynamic[i] if n is None else n for i, n in enumerate(self._leading)]

        channel_shape = [1] * (len(self._leading) - len(channel_shape)) + channel_shape.as_list()
        self._vector_axes = [axis for axis, size in enumerate(channel_shape) if size == 1]
        self._channel_axes = [axis for axis, size in enumerate(channel_shape) if size != 1]
        self._order = self._vector_axes + self._channel_axes
        self._num_vectors = self._size_of(self._vector_axes)
        self._num_channels = self._size_of(self._channel_axes)

    @property
    def block(self) -> Block:
        """The block is the last leading axis."""
        if self._leading and self._leading[-1] is None:
            return Block(self._mean_over_last_axis, unchecked_length=self._sizes[-1])
        return Block(self._mean_over_last_axis)

    def per_user(self, x: tf.Tensor | None) -> tf.Tensor:
        """Convert [..., U] to [U, C], or to [U, 1] if it is the same for all channels."""
        if x is None:
            return None
        if x.shape[:-1].num_elements() == 1:
            return tf.reshape(x, [-1, 1])
        return tf.transpose(self._per_channel(x, [x.shape[-1]]))

    def channel_and_noise(self, h: tf.Tensor, noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Convert h [..., U, M] to H^T [2M, K, C], and `noise` [..., 1 or U] to [C] or [U, C]."""
        matrix = real_channel(self._per_channel(h, list(h.shape[-2:])))
        noise = self.per_user(noise)
        if noise.shape[0] == 1:
            return matrix, noise[0]
        return matrix, noise

    def per_vector(self, x: tf.Tensor) -> tf.Tensor:
        """Convert [..., n] to [n, F, C]."""
        size = x.shape[-1]
        x = tf.transpose(_broadcast(x, [*self._sizes, size]), [len(self._order), *self._order])
        return tf.reshape(x, [size, self._num_vectors, self._num_channels])

    def restore_rows(self, x: tf.Tensor) -> tf.Tensor:
        """Convert [n, F, C] to [..., n]."""
        size = x.shape[0]
        x = tf.reshape(x, [size, *(self._sizes[axis] for axis in self._order)])
        x = tf.transpose(x, [*(np.argsort(self._order) + 1).tolist(), 0])
        x.set_shape([*self._leading, size])  # A GPU cannot run tf.ensure_shape on every type.
        return x

    def restore(self, x: tf.Tensor | float) -> tf.Tensor:
        """Convert [F, C], or one value for all vectors, to [...]."""
        values = tf.convert_to_tensor(x)
        dtype = values.dtype
        if dtype == tf.int32:
            values = tf.cast(values, forms.integer_type())
        values = _broadcast(values, [self._num_vectors, self._num_channels])
        return tf.cast(self.restore_rows(values[None])[..., 0], dtype)

    def _size_of(self, axes: list[int]) -> int | tf.Tensor:
        return math.prod(self._sizes[axis] for axis in axes)

    def _per_channel(self, x: tf.Tensor, trailing: list[int]) -> tf.Tensor:
        """Convert [..., *trailing] to [C, *trailing]."""
        sizes = [1 if axis in self._vector_axes else n for axis, n in enumerate(self._sizes)]
        return tf.reshape(_broadcast(x, [*sizes, *trailing]), [self._num_channels, *trailing])

    def _mean_over_last_axis(self, x: tf.Tensor) -> tf.Tensor:
        """Average x [n, F or 1, C or 1]. The last leading axis is the fastest one of F or of C."""
        if len(self._sizes) - 1 in self._vector_axes:
            place, axes = 1, self._vector_axes
        else:
            place, axes = 2, self._channel_axes
        if x.shape[place] == 1:
            return x
        shape = tf.unstack(tf.shape(x))
        shape[place : place + 1] = self._size_of(axes[:-1]), self._sizes[-1]
        means = tf.reshape(Block.along(place + 1).mean(tf.reshape(x, shape)), tf.shape(x))
        means.set_shape(x.shape)
        return means


def _broadcast(x: tf.Tensor, shape: list[int | tf.Tensor]) -> tf.Tensor:
    if all(isinstance(size, int) for size in shape) and x.shape == shape:
        return x
    return tf.broadcast_to(x, tf.convert_to_tensor(shape, tf.int32))
