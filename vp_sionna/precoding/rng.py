"""The argument `rng`, from which a user's function may draw."""

import inspect
import itertools
from collections.abc import Callable, Sequence

import tensorflow as tf


class SeededGenerator:
    """Offers the methods of `tf.random.Generator` that such code needs, without a variable.

    Each call in the code draws anew. In a `tf.while_loop`, fold the counter into `make_seeds()`.
    """

    def __init__(self, seed: tf.Tensor) -> None:
        self._seed, self._calls = seed, itertools.count()

    def normal(
        self,
        shape: Sequence[int] | tf.Tensor,
        mean: float | tf.Tensor = 0.0,
        stddev: float | tf.Tensor = 1.0,
        dtype: tf.DType = tf.float32,
    ) -> tf.Tensor:
        return tf.random.stateless_normal(shape, self.make_seeds()[:, 0], mean, stddev, dtype)

    def uniform(
        self,
        shape: Sequence[int] | tf.Tensor,
        minval: float | tf.Tensor = 0,
        maxval: float | tf.Tensor | None = None,
        dtype: tf.DType = tf.float32,
    ) -> tf.Tensor:
        return tf.random.stateless_uniform(shape, self.make_seeds()[:, 0], minval, maxval, dtype)

    def make_seeds(self, count: int = 1) -> tf.Tensor:
        """Return seeds for `tf.random.stateless_*`, [2, count]."""
        seed = tf.stack([self._seed, tf.constant(next(self._calls), tf.int64)])
        return tf.random.stateless_uniform([2, count], seed, None, None, tf.int64)


def takes_rng(function: Callable[..., object]) -> bool:
    return _rng_parameter(function) is not None


def needs_rng(function: Callable[..., object]) -> bool:
    """Return whether it has an argument `rng` with no default, which might be the user's own."""
    parameter = _rng_parameter(function)
    return parameter is not None and parameter.default is parameter.empty


def _rng_parameter(function: Callable[..., object]) -> inspect.Parameter | None:
    return inspect.signature(getattr(function, "call", function)).parameters.get("rng")
