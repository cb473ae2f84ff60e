"""The seam between sampling and scheduling: a range of draws in, named sums out."""

import abc
import warnings
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.sampling import SamplePoint
from vp_sionna.spec.measures import SUMS


class Piece(NamedTuple):
    """`size` draws from `first` on, of which those from `start` up to `stop` count."""

    first: int
    size: int
    start: int
    stop: int

    def mask(self) -> tf.Tensor:
        indices = np.arange(self.first, self.first + self.size)
        return tf.constant((indices >= self.start) & (indices < self.stop))


class Sampler(abc.ABC):
    """Evaluates batches of draws, in pieces that fit the device. It can be sent to a worker."""

    def __init__(self, batch_size: int, piece_size: int, mode: str) -> None:
        self.batch_size, self.mode = batch_size, mode
        self._fitting_size, self._piece_size = piece_size, min(batch_size, piece_size)

    def sample(self, start: int, stop: int, points: list[SamplePoint]) -> dict[str, np.ndarray]:
        """Each sum by name, as [batches, points], for the batches that hold [start, stop)."""
        while True:
            size = self._piece_size
            try:
                firsts = range(start - start % self.batch_size, stop, self.batch_size)
                sums = [self._sample_batch(first, size, start, stop, points) for first in firsts]
                packed = tf.stack(sums).numpy()  # The only copy from the device.
                return dict(zip(SUMS, np.moveaxis(packed, -1, 0), strict=True))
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

    def _sample_batch(
        self, first: int, size: int, start: int, stop: int, points: list[SamplePoint]
    ) -> tf.Tensor:
        stop = min(stop, first + self.batch_size)
        pieces = [
            Piece(at, size, start, stop) for at in range(first, stop, size) if at + size > start
        ]
        sums = [tf.stack(self._sample_piece(piece, points)) for piece in pieces]
        return sum(sums[1:], sums[0])

    @abc.abstractmethod
    def _sample_piece(self, piece: Piece, points: list[SamplePoint]) -> list[tf.Tensor]:
        """The `packed_sums` of each point."""


def packed_sums(
    mask: tf.Tensor,
    is_valid: tf.Tensor,
    sizes: dict[str, int],
    terms: dict[str, tf.Tensor],
    truncated_vectors: tf.Tensor,
    is_weighted: bool = False,
) -> tf.Tensor:
    """A `Tally` as one vector, which leaves the device faster than many scalars would.

    `sizes` has the vectors, bits and blocks of a draw, and `terms` each draw's, by name.
    """
    counts = tf.cast(mask, tf.float64)
    zero = tf.zeros([], tf.float64)
    per_draw = {
        "draws": counts,
        "invalid_vectors": tf.where(is_valid, zero, counts * sizes["vectors"]),
        "truncated_vectors": counts * tf.cast(truncated_vectors, tf.float64),
    }
    for name, values in terms.items():
        per_draw[name] = tf.where(mask & is_valid, tf.cast(values, tf.float64), zero)
        per_draw[f"{name}_sq"] = tf.square(per_draw[name])
    if is_weighted:
        per_draw["expected_errors_4th"] = tf.square(per_draw["expected_errors_sq"])
    sums = dict(zip(per_draw, tf.unstack(tf.reduce_sum(tf.stack(list(per_draw.values())), 1))))
    sums |= {name: size * sums["draws"] for name, size in sizes.items()}
    return tf.stack([sums.get(name, zero) for name in SUMS])
