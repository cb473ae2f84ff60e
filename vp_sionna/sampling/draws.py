"""Random link realisations that depend only on the seed and their own index."""

import dataclasses
from typing import NamedTuple

import tensorflow as tf

from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.channels.law import ChannelLaw
from vp_sionna.lattice.elementwise import column
from vp_sionna.lattice.forms import materialize
from vp_sionna.lattice.qam import Qam, user_qams
from vp_sionna.lattice.real_form import real_channel
from vp_sionna.layers.constellation import constellation_name
from vp_sionna.sampling.philox import Streams

_CHANNEL, _CSI_ERROR, _DATA, _NOISE, _SPARE = range(5)


class Draws(NamedTuple):
    """C draws in real form, each a channel with F vectors of data and noise."""

    channel: tf.Tensor
    """H^T, [2M, K, C]."""
    estimate: tf.Tensor | None
    """H^T as the transmitter sees it, if that differs."""
    cells: tf.Tensor
    """The index of each amplitude sent, [K, F, C]."""
    noise: tf.Tensor
    """N(0, 1), [K, F, C]."""

    @property
    def known_channel(self) -> tf.Tensor:
        return self.channel if self.estimate is None else self.estimate


@dataclasses.dataclass(frozen=True)
class Link:
    """The flat-fading link of a sweep."""

    law: ChannelLaw
    num_bits_per_symbol: int | tuple[int, ...]
    block_length: int = 1

    @property
    def qams(self) -> list[Qam]:
        return user_qams(self.num_bits_per_symbol, self.law.num_users)

    def __str__(self) -> str:
        size = f"{self.law.num_users} users, {self.law.num_antennas} antennas"
        block = f", {self.block_length} vectors per channel" * (self.block_length > 1)
        return f"{size}, {constellation_name(self.num_bits_per_symbol)}, {self.law}{block}"


def draw(link: Link, count: int, precision: str, seed: tf.Tensor, first: tf.Tensor) -> Draws:
    """The draws `first` to `first + count - 1`. Both precisions start from the same normals."""
    law, qams, streams = link.law, link.qams, Streams(seed, first, count)
    dtype = tf.complex128 if precision == "double" else tf.complex64

    def white(stream: int) -> tf.Tensor:
        parts = streams.normal_pairs(stream, law.num_users * law.num_antennas)
        entries = tf.complex(*(materialize(part * 0.5**0.5) for part in parts))
        matrices = tf.reshape(entries, [law.num_users, law.num_antennas, count])
        return tf.cast(tf.transpose(matrices, [2, 0, 1]), dtype)

    if law.channels is None:
        h = law.channel(white(_CHANNEL))
    else:
        picks = streams.indices(_CHANNEL, len(law.channels.h))
        h = law.channel(tf.cast(tf.gather(_stored(law.channels, precision), picks), dtype))
    known = None if law.zeta_db is None else real_channel(law.estimate(h, white(_CSI_ERROR)))

    shape = [2 * law.num_users, link.block_length, count]
    size, largest = shape[0] * shape[1], max(qam.size for qam in qams)
    cells = tf.bitwise.bitwise_and(streams.words(_DATA, size), largest - 1)
    noise = tf.stack(streams.normal_pairs(_NOISE, size // 2), 1)
    cells, noise = (tf.cast(tf.reshape(x, shape), dtype.real_dtype) for x in (cells, noise))
    if len(set(qams)) > 1:
        cells = tf.floor(cells * column([qam.size / largest for qam in 2 * qams], cells))
    return Draws(real_channel(h), known, cells, noise)


def spare_uniforms(size: int, count: int, seed: tf.Tensor, first: tf.Tensor) -> tf.Tensor:
    """Further numbers in [0, 1) for each of the same draws, [size, count] in float64."""
    words = tf.cast(Streams(seed, first, count).words(_SPARE, size), tf.float64)
    return words / 2**32 + 0.5


def _stored(channels: ChannelSet, precision: str) -> tf.Tensor:
    is_precise = precision == "double" and channels.h_double is not None
    with tf.init_scope():  # As a constant, the set would be copied into the graph.
        return tf.constant(channels.h_double if is_precise else channels.h)
