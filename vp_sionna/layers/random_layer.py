"""The base of the layers that draw random numbers."""

from typing import Any

import keras
import tensorflow as tf

from vp_sionna import checks
from vp_sionna.layers.base import LinkLayer


class RandomLayer(LinkLayer):
    """Draws from a Keras seed generator, which works under XLA and which a sweep can seed."""

    def __init__(self, *, seed: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seed = None if seed is None else checks.integer("seed", seed, 0, 2**31 - 1)
        self.seed_generator = keras.random.SeedGenerator(self.seed)

    def _unit_noise(self, like: tf.Tensor) -> tf.Tensor:
        """Fresh CN(0, 1) values of the shape and type of `like`."""
        shape = tf.concat([[2], tf.shape(like)], 0)
        seed = tf.cast(self.seed_generator.next(), tf.int64)
        parts = tf.random.stateless_normal(shape, seed, dtype=like.dtype.real_dtype) * 0.5**0.5
        return tf.ensure_shape(tf.complex(parts[0], parts[1]), like.shape)
