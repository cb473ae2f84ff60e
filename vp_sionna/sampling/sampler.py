"""What the two kinds of runner share: tasks, pieces that fit the device, and the device's sums."""

import abc
import warnings
from typing import NamedTuple

import numpy as np
import tensorflow as tf


class Piece(NamedTuple):
    """`size` draws from `first` on, of which those from `start` up to `stop` count."""

    first: int
    size: int
    start: int
    stop: int

    def mask(self) -> tf.Tensor:
        indices = np.arange(self.first, self.first + self.size)
        return tf.constant((indices >= self.start) & (indices < self.stop))


class Runner(abc.ABC):
    """Evaluates batches of draws for points, each point a (curve number, level) pair."""

    def __init__(self, batch_size: int, piece_size: int, mode: str) -> None:
        self.batch_size, self.mode = batch_size, mode
        self._piece_size = min(batch_size, piece_size)

    def run(self, start: int, stop: int, points: list[tuple[int, float]]) -> np.ndarray:
        """The sums of each batch that overlaps the draws [start, stop): [batches, points, sums]."""
        while True:
            size = self._piece_size
            try:
                firsts = range(start - start % self.batch_size, stop, self.batch_size)
                sums = [self._run_batch(first, size, start, stop, points) for first in firsts]
                return tf.stack(sums).numpy()  # The only copy from the device.
            except tf.errors.ResourceExhaustedError as error:
                if size == 1:
                    raise MemoryError(
                        "a single draw does not fit the device's memory; use a narrower search "
                        "or a shorter block"
                    ) from error
                self._piece_size = (size + 1) // 2
                warnings.warn(
                    f"the device ran out of memory; going on in pieces of {self._piece_size} draws",
                    stacklevel=1,
                )

    def _run_batch(
        self, first: int, size: int, start: int, stop: int, points: list[tuple[int, float]]
    ) -> tf.Tensor:
        stop = min(stop, first + self.batch_size)
        pieces = [
            Piece(at, size, start, stop) for at in range(first, stop, size) if at + size > start
        ]
        sums = [tf.stack(self._run_piece(piece, points)) for piece in pieces]
        return sum(sums[1:], sums[0])

    @abc.abstractmethod
    def _run_piece(self, piece: Piece, points: list[tuple[int, float]]) -> list[tf.Tensor]:
        """The sums of each point, in the order of the fields of `Tally`."""


def device_sums(
    mask: tf.Tensor,
    per_draw: tuple[int, int, int],
    *,
    bit_errors: tf.Tensor,
    block_errors: tf.Tensor,
    expected_errors: tf.Tensor,
    is_valid: tf.Tensor,
    truncated: tf.Tensor,
) -> tf.Tensor:
    """A `Tally` as a vector, from values per draw and the (vectors, bits, blocks) in each."""
    counts = tf.cast(mask, tf.float64)
    zero = tf.zeros_like(counts)
    columns = [counts]
    for errors in (bit_errors, block_errors, expected_errors):
        errors = tf.where(mask & is_valid, tf.cast(errors, tf.float64), zero)
        columns += [errors, tf.square(errors)]
    columns.append(tf.where(is_valid, zero, counts * per_draw[0]))
    columns.append(counts * tf.cast(truncated, tf.float64))
    sums = tf.reduce_sum(tf.stack(columns), 1)
    return tf.concat([sums[0] * tf.constant([1, *per_draw], tf.float64), sums[1:]], 0)
