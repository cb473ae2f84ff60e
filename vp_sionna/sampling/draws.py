"""Random link realisations that depend only on the seed and their own index."""

import dataclasses
from typing import NamedTuple

import tensorflow as tf

from vp_sionna.channels.law import ChannelLaw
from vp_sionna.lattice.kernels.elementwise import column
from vp_sionna.lattice.kernels.forms import materialize
from vp_sionna.lattice.power import scale
from vp_sionna.lattice.real_form import real_channel
from vp_sionna.sampling import stored_channels
from vp_sionna.sampling.philox import Streams
from vp_sionna.spec.qam import Qam, constellation_name, user_qams

_CHANNEL, _CSI_ERROR, _DATA, _NOISE, _SPARE, _LINE_OF_SIGHT, _GROUP = range(7)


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
    error_variance: tf.Tensor | None = None
    """Of each user's entries of the estimate, [U, 1 or C]."""

    @property
    def known_channel(self) -> tf.Tensor:
        return self.channel if self.estimate is None else self.estimate

    def for_receivers(self) -> "Draws":
        """Without the transmitter's view, so that scoring need not be traced for it."""
        return self._replace(estimate=None, error_variance=None)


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

    uniforms = powers = None
    if law.k_factor_db is not None:
        uniforms = tf.reshape(streams.uniforms(_LINE_OF_SIGHT, 2 * law.num_users), [2, -1, count])
        uniforms = tf.transpose(uniforms, [0, 2, 1])
    if law.channels is None:
        source = white(_CHANNEL)
    else:
        stored = law.channels, precision, streams.indices(_CHANNEL, len(law.channels.h))[0]
        if law.draws_groups:
            source, powers = stored_channels.groups(*stored, law.num_users, streams, _GROUP)
        else:
            source = stored_channels.whole_channels(*stored)
    h, known, error_variance = law.channel(tf.cast(source, dtype), uniforms), None, None
    if law.zeta_db is not None:
        noise = white(_CSI_ERROR)
        error_variance = tf.constant(law.csi_error_variances[:, None], dtype.real_dtype)
        if law.csi_per_user and powers is not None:  # The error follows each user into its group.
            powers = tf.cast(powers, dtype.real_dtype)
            noise = scale(noise, tf.sqrt(powers)[..., None])
            error_variance *= tf.transpose(powers)
        known = real_channel(law.estimate(h, noise))

    shape = [2 * law.num_users, link.block_length, count]
    size, largest = shape[0] * shape[1], max(qam.size for qam in qams)
    cells = tf.bitwise.bitwise_and(streams.words(_DATA, size), largest - 1)
    noise = tf.stack(streams.normal_pairs(_NOISE, size // 2), 1)
    cells, noise = (tf.cast(tf.reshape(x, shape), dtype.real_dtype) for x in (cells, noise))
    if len(set(qams)) > 1:
        cells = tf.floor(cells * column([qam.size / largest for qam in 2 * qams], cells))
    return Draws(real_channel(h), known, cells, noise, error_variance)


def spare_uniforms(size: int, count: int, seed: tf.Tensor, first: tf.Tensor) -> tf.Tensor:
    """Further numbers in [0, 1) for each of the same draws, [size, count] in float64."""
    return Streams(seed, first, count).uniforms(_SPARE, size)
