"""Precodes resource elements that may share their channels, with one factorisation for each."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.layers import stages
from vp_sionna.layers.ofdm_grid import GridLayout
from vp_sionna.layers.precoder import Precoder


class ElementChannels(NamedTuple):
    """The channels of E resource elements. Other tensors are [batch, num_tx, E, ...]."""

    h: tf.Tensor
    """The distinct ones, [batch, num_tx, N, streams, antennas]."""
    owners: np.ndarray
    """The channel of each element, [E]."""

    @classmethod
    def of(cls, layout: GridLayout, h: tf.Tensor, elements: list[int]) -> "ElementChannels":
        """From the `served` h. With one time step, the elements of a subcarrier share theirs."""
        keys = np.array(elements) % (h.shape[-2] * layout.fft_size)
        distinct, owners = np.unique(keys, return_inverse=True)
        return cls(tf.transpose(layout.take(h, distinct.tolist()), [0, 1, 4, 2, 3]), owners)

    def per_element(self, x: tf.Tensor) -> tf.Tensor:
        """[batch, num_tx, N, ...] to [batch, num_tx, E, ...]."""
        return _picked(x, self.owners)

    def per_channel(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse, for values that follow from the channel."""
        return _picked(x, np.unique(self.owners, return_index=True)[1])

    def precode(
        self, precoder: Precoder, s: tf.Tensor, noise: tf.Tensor, amplitudes: Any, leaves_out: bool
    ) -> stages.Raw:
        """As a rectangle with a column per channel. A short column repeats its elements."""
        columns = [np.flatnonzero(self.owners == n) for n in range(self.h.shape[2])]
        tiles = np.transpose([np.resize(x, max(map(len, columns))) for x in columns])
        raw = stages.precode_unnormalized(
            precoder,
            _reshaped(_picked(s, tiles.ravel()), 1, tiles.shape),
            self.h[:, :, None],
            noise[:, :, None],
            None if amplitudes is None else self.per_channel(amplitudes)[:, :, None],
            may_leave_out=leaves_out,
        )
        places = np.unique(tiles, return_index=True)[1]
        return tf.nest.map_structure(
            lambda x: x if x is None else _picked(_reshaped(x, 2, [tiles.size]), places), raw
        )


def _picked(x: tf.Tensor, places: np.ndarray) -> tf.Tensor:
    return x if np.array_equal(places, range(x.shape[2])) else tf.gather(x, places, axis=2)


def _reshaped(x: tf.Tensor, count: int, sizes: Any) -> tf.Tensor:
    """`x` with these `sizes` in place of `count` axes after num_tx."""
    rest = [*sizes, *x.shape[2 + count :]]
    return tf.ensure_shape(
        tf.reshape(x, [*tf.unstack(tf.shape(x)[:2]), *rest]), [*x.shape[:2], *rest]
    )
