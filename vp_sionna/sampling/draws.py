"""Random link realisations that depend only on the seed and their own index."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.channels.correlation import correlate, fading_name, fading_power
from vp_sionna.lattice.csi import add_csi_error
from vp_sionna.lattice.qam import Qam
from vp_sionna.lattice.real_form import real_channel

_PHILOX = 1
_WORDS_PER_COUNT = 4
_CHANNEL, _CSI_ERROR, _DATA, _NOISE = range(4)


class Draws(NamedTuple):
    """C draws in real form, each a channel with F vectors of data and noise."""

    channel: tf.Tensor
    """H^T, [2M, K, C]."""
    known_channel: tf.Tensor
    """H^T as the transmitter sees it."""
    cells: tf.Tensor
    """The index of each amplitude sent, [K, F, C]."""
    noise: tf.Tensor
    """N(0, 1), [K, F, C]."""


@dataclasses.dataclass(frozen=True)
class Link:
    """The flat-fading link of a sweep."""

    num_users: int
    num_antennas: int
    num_bits_per_symbol: int
    block_length: int = 1
    zeta_db: float | None = None
    spatial_corr: Any = None
    channels: ChannelSet | None = None

    @property
    def channel_name(self) -> str:
        """Names the channel law, so that results from different ones are never pooled."""
        if self.channels is not None:
            return f"set-{self.channels.digest}"
        return fading_name(self.spatial_corr, self.num_users, self.num_antennas)


class DrawSource:
    """Draw i reads its own stretch of each Philox stream, whatever batch it is part of.

    Call it outside XLA, which turns the same random bits into other normals.
    """

    def __init__(self, link: Link, seed: int) -> None:
        self._link, self._seed = link, seed
        self._stored = None if link.channels is None else tf.constant(link.channels.h)
        self._channel_power = fading_power(link.spatial_corr)
        if link.channels is not None:
            self._channel_power = float(np.mean(np.abs(link.channels.h) ** 2, dtype=np.float64))

    def __call__(self, first: tf.Tensor, count: int) -> Draws:
        """The draws `first` (int64) to `first + count - 1`, in single precision."""
        link = self._link
        if self._stored is None:
            h = correlate(link.spatial_corr, self._matrices(_CHANNEL, first, count))
        else:
            picks = self._integers(_CHANNEL, first, count, 1, len(self._stored), tf.int64)
            h = tf.gather(self._stored, picks[:, 0])
        channel = known = real_channel(h)
        if link.zeta_db is not None:
            error = self._matrices(_CSI_ERROR, first, count)
            known = real_channel(add_csi_error(h, error, link.zeta_db, self._channel_power))
        size = 2 * link.num_users * link.block_length
        amplitudes = Qam(link.num_bits_per_symbol).size
        cells = tf.cast(self._integers(_DATA, first, count, size, amplitudes, tf.int32), tf.float32)
        noise = self._normals(_NOISE, first, count, size)
        shape = [2 * link.num_users, link.block_length, count]
        return Draws(channel, known, *(tf.reshape(tf.transpose(x), shape) for x in (cells, noise)))

    def _matrices(self, stream: int, first: tf.Tensor, count: int) -> tf.Tensor:
        users, antennas = self._link.num_users, self._link.num_antennas
        parts = self._normals(stream, first, count, 2 * users * antennas) * 0.5**0.5
        return tf.bitcast(tf.reshape(parts, [count, users, antennas, 2]), tf.complex64)

    def _normals(self, stream: int, first: tf.Tensor, count: int, size: int) -> tf.Tensor:
        position = self._position(stream, first, count, size, tf.float32)
        return tf.raw_ops.StatelessRandomNormalV2(**position, dtype=tf.float32)[:, :size]

    def _integers(
        self, stream: int, first: tf.Tensor, count: int, size: int, limit: int, dtype: tf.DType
    ) -> tf.Tensor:
        bounds = {"minval": tf.constant(0, dtype), "maxval": tf.constant(limit, dtype)}
        position = self._position(stream, first, count, size, dtype)
        return tf.raw_ops.StatelessRandomUniformIntV2(**position, **bounds)[:, :size]

    def _position(
        self, stream: int, first: tf.Tensor, count: int, size: int, dtype: tf.DType
    ) -> dict[str, Any]:
        values_per_count = _WORDS_PER_COUNT * 4 // dtype.size
        counts_per_draw = -(-size // values_per_count)
        counter = tf.stack([first * counts_per_draw, tf.constant(stream, tf.int64)])
        return {
            "shape": [count, counts_per_draw * values_per_count],
            "key": tf.constant([self._seed], tf.uint64),
            "counter": tf.bitcast(counter, tf.uint64),
            "alg": _PHILOX,
        }
