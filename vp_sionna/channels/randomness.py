"""The random numbers from which a link is drawn."""

import abc
import dataclasses

import numpy as np
import tensorflow as tf

# The streams of random numbers. Saved results depend on their order, so a new one comes last.
CHANNEL, CSI_ERROR, DATA, NOISE, SPARE, LINE_OF_SIGHT, GROUP, AGEING, FEEDBACK = range(9)
OWN_CSI, OWN_FADING, OWN_PRECODER = range(9, 12)


class Randomness(abc.ABC):
    """Random numbers for C draws, from independent streams."""

    @abc.abstractmethod
    def white(self, stream: int, rows: int, columns: int) -> tf.Tensor:
        """Draw CN(0, 1) values, [C, rows, columns]."""

    @abc.abstractmethod
    def words(self, stream: int, size: int) -> tf.Tensor:
        """Draw integers that are uniform over the range of int32, [size, C]."""

    def indices(self, stream: int, limits: int | tf.Tensor, size: int = 1) -> tf.Tensor:
        """Draw int64 values below `limits`, which is one number or [size, C]."""
        words = tf.cast(self.words(stream, 2 * size), tf.int64) % 2**32
        low, high = words[0::2], words[1::2]
        return ((high % limits) * (2**32 % limits) + low) % limits

    def seed_from(self, stream: int) -> tf.Tensor:
        """Draw one int64 for all draws together, as the seed of a user's `rng`."""
        low, high = tf.unstack(tf.cast(self.words(stream, 2)[:, 0], tf.int64))
        return high * 2**32 + low

    def uniforms(self, stream: int, size: int) -> tf.Tensor:
        """Draw float64 values in [0, 1), [size, C]."""
        return tf.cast(self.words(stream, size), tf.float64) / 2**32 + 0.5


@dataclasses.dataclass
class FixedRandomness(Randomness):
    """The same numbers in every run and on every device, for measuring a link's averages."""

    num_draws: int

    def white(self, stream: int, rows: int, columns: int) -> tf.Tensor:
        parts = np.random.default_rng(stream).normal(size=[self.num_draws, rows, columns, 2])
        return tf.constant(parts @ [1, 1j] / 2**0.5, tf.complex64)

    def words(self, stream: int, size: int) -> tf.Tensor:
        shape = size, self.num_draws
        return tf.constant(np.random.default_rng(stream).integers(-(2**31), 2**31, shape))
