"""A resource grid as S subbands of T OFDM symbols and W subcarriers, each with its own gain."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np
import tensorflow as tf


@dataclasses.dataclass(frozen=True, eq=False)
class Subbands:
    """Where the pilots and the data lie in a grid [..., S, T, W].

    A DC carrier keeps its place, and a subband that is narrower than the others is padded.
    """

    shape: tuple[int, int, int]
    data: np.ndarray
    """The subband, the symbol and the subcarrier of each data element, [3, n]."""
    pilots: np.ndarray
    """The same for each pilot element, [3, P]."""

    @classmethod
    def of(cls, data: np.ndarray, pilots: np.ndarray, size: int | None) -> Self:
        """Split the elements at these symbols and subcarriers [2, ...] every `size` used ones."""
        symbols, carriers = np.concatenate([data, pilots], 1)
        used, ranks = np.unique(carriers, return_inverse=True)
        size = size or len(used)
        subbands = ranks // size
        places = np.stack([subbands, symbols, carriers - used[subbands * size]])
        num_subbands, num_symbols, width = (places.max(1) + 1).tolist()
        return cls((num_subbands, num_symbols, width), *np.split(places, [data.shape[1]], 1))

    @functools.cached_property
    def is_data(self) -> np.ndarray:
        """[S, T * W]"""
        is_data = np.zeros(self.shape, bool)
        is_data[*self.data] = True
        return is_data.reshape(len(is_data), -1)

    def carriers_of(self, places: np.ndarray) -> np.ndarray:
        """Return the index of each of these `places` among the S * W subcarriers."""
        subbands, _, carriers = places
        return subbands * self.shape[2] + carriers

    def place(self, elements: tf.Tensor) -> tf.Tensor:
        """Convert [..., data and then pilot elements] to a grid. The first one fills the gaps."""
        sources = np.zeros(self.shape, np.int64)
        sources[*np.concatenate([self.data, self.pilots], 1)] = range(elements.shape[-1])
        return tf.gather(elements, sources, axis=-1)

    def take(self, grid: tf.Tensor, places: np.ndarray) -> tf.Tensor:
        """Convert a grid [B, ..., S, T, W] to [B, ..., places]."""
        flat = tf.reshape(grid, [-1, *grid.shape[1:-3], math.prod(self.shape)])
        return tf.gather(flat, np.ravel_multi_index(tuple(places), self.shape), axis=-1)

    def by_carrier(self, x: tf.Tensor) -> tuple[tf.Tensor, np.ndarray]:
        """Return the mean of x [..., n] on each subcarrier, and each one's share of the data."""
        num_subbands, num_symbols, width = self.shape
        sources = np.full([num_symbols, num_subbands * width], -1)
        sources[self.data[1], self.carriers_of(self.data)] = range(x.shape[-1])
        counts = np.sum(sources >= 0, 0)
        weights = (sources >= 0) / np.maximum(counts, 1)
        means = tf.reduce_sum(tf.gather(x, np.maximum(sources, 0), axis=-1) * weights, -2)
        return means, counts / counts.sum()
