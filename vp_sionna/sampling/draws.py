"""Random link realisations that depend only on the seed and their own index."""

from typing import NamedTuple

import tensorflow as tf

from vp_sionna.backend.elementwise import column
from vp_sionna.channels.fading import draw_fading
from vp_sionna.channels.randomness import DATA, NOISE
from vp_sionna.lattice.real_form import real_channel
from vp_sionna.sampling.philox import Streams
from vp_sionna.spec.link import Link


class Draws(NamedTuple):
    """C draws in real form, each a channel with F vectors of data and noise."""

    channel: tf.Tensor
    """H^T, [2M, K, C]."""
    estimate: tf.Tensor | None
    """H^T as the transmitter sees it, if that differs."""
    pam_indices: tf.Tensor
    """The PAM index of each real symbol, [K, F, C]."""
    noise: tf.Tensor
    """N(0, 1), [K, F, C]."""
    error_variance: tf.Tensor | None = None
    """The error variance of each user's entries of the estimate, [U, 1 or C]."""
    capacity: tf.Tensor | None = None
    """The sum capacity of each true channel at one SNR, [C], if a sweep measures it."""

    @property
    def known_channel(self) -> tf.Tensor:
        return self.channel if self.estimate is None else self.estimate

    def for_receivers(self, with_llrs: bool) -> "Draws":
        """Return these draws without what scoring does not need, so that it is not traced anew."""
        variance = self.error_variance if with_llrs else None
        return self._replace(estimate=None, error_variance=variance)


def has_shared_graphs(link: Link) -> bool:
    """Return whether the graph of its draws holds no object of the user's, which might change."""
    return link.channels is None and link.spatial_corr is None and link.csi is None


def draw(
    link: Link, count: int | tf.Tensor, precision: str, seed: tf.Tensor, first: tf.Tensor
) -> Draws:
    """Return the draws `first` to `first + count - 1`.

    Both precisions start from the same normals.
    """
    qams, streams = link.qams, Streams(seed, first, count)
    dtype = tf.complex128 if precision == "double" else tf.complex64
    h, estimate, error_variance = draw_fading(link, streams, dtype)
    known = None if estimate is None else real_channel(estimate)

    shape = [2 * link.num_users, link.block_length, count]
    size, largest = shape[0] * shape[1], max(qam.size for qam in qams)
    pam_indices = tf.bitwise.bitwise_and(streams.words(DATA, size), largest - 1)
    noise = tf.stack(streams.normal_pairs(NOISE, size // 2), 1)
    pam_indices, noise = (
        tf.cast(tf.reshape(x, shape), dtype.real_dtype) for x in (pam_indices, noise)
    )
    if len(set(qams)) > 1:
        pam_indices = tf.floor(
            pam_indices * column([qam.size / largest for qam in 2 * qams], pam_indices)
        )
    return Draws(real_channel(h), known, pam_indices, noise, error_variance)
