"""Precoding on a flat channel, from the inputs of a layer to its outputs.

`precode` runs the steps in order. A sweep and the OFDM layer call the same steps: a sweep shares
the first two between its curves, and the OFDM layer adds its pilots before the last one.

Inside the steps, vectors are real and the batch comes last. There are C channels with F vectors on
each, U users, M antennas and K = 2U real symbols per vector.
"""

from typing import NamedTuple

import tensorflow as tf

from vp_sionna.lattice.real_form import complex_vector, over_root, real_vector
from vp_sionna.precoding.allocation import allocate
from vp_sionna.precoding.batching import Batching
from vp_sionna.precoding.encoding import encode
from vp_sionna.precoding.factors import Channels, factorize
from vp_sionna.precoding.normalization import normalize, stated_interference, unbias
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.search import Search


class Precoding(NamedTuple):
    """Everything that `Precoder.precode` found. Read the fields by name, as more may be added."""

    x: tf.Tensor
    """The transmit vector, [..., M]."""
    gamma: tf.Tensor
    """The power scale, [...], or [..., U] for unequal users. A user multiplies y by its root."""
    interference: tf.Tensor
    """`user_interference` in the shape of gamma. For equal users it is their mean."""
    perturbation: tf.Tensor
    """The vector t of Gaussian integers, [..., U]. The precoder sends s + tau t."""
    leaf_metrics: tf.Tensor
    """The metric |L (s + tau t)|^2 of each candidate that the search kept, [..., leaves]."""
    num_nodes: tf.Tensor
    """The tree nodes that the search visited, [...]. It is NaN if your search does not say."""
    truncated: tf.Tensor
    """Whether the search ran out of its node budget, [...]."""
    user_interference: tf.Tensor = None
    """The variance that regularisation and any stated CSI error add to each z, [..., U]."""
    power: tf.Tensor = None
    """The block's mean of |s + tau t|^2, [..., U], which `ShapedDemapper` takes."""


def precode(
    options: Options,
    search: Search,
    s: tf.Tensor,
    h: tf.Tensor,
    noise: tf.Tensor,
    user_gains: tf.Tensor | None,
    *,
    may_leave_out: bool,
    has_gamma_per_user: bool,
    with_details: bool,
) -> Precoding:
    """Precode s [..., U] for the channel h [..., U, M] and the noise variance [..., 1 or U].

    `may_leave_out` says that a gain may be 0. Without details, the result has only x, gamma and
    `truncated`, which spares a graph the work for the others.
    """
    batching = Batching(s, h, noise, user_gains)
    matrix, noise = batching.channel_and_noise(h, noise)
    channels = Channels.of(options, matrix, noise, batching.per_user(user_gains), may_leave_out)
    symbols, block = real_vector(batching.per_vector(s)), batching.block

    amplitudes = allocate(options, channels, block)
    factors = factorize(options, channels, amplitudes, with_details)
    encoded = encode(options, search, factors, symbols, channels.served, with_details)
    link = unbias(options, encoded.distortion, block, channels.served)
    scaling = normalize(options, encoded.power, amplitudes, link.gain, block)

    # `scaling.power` is the paper's gamma, and `gammas` divides it by each squared amplitude.
    x = batching.restore_rows(over_root(complex_vector(encoded.v), scaling.power))
    gammas = scaling.gammas * tf.ones([s.shape[-1], 1, 1], scaling.gammas.dtype)
    if has_gamma_per_user:
        gamma = batching.restore_rows(gammas)
    else:
        gamma = batching.restore(scaling.power[0])
    truncated = batching.restore(encoded.found.truncated)
    if not with_details:
        return Precoding(x, gamma, None, None, None, None, truncated)

    interference = batching.restore_rows(stated_interference(options, link.interference, gammas))
    leaf_metrics = encoded.found.leaf_metrics + 0 * encoded.power  # NaN on an unusable channel
    return Precoding(
        x=x,
        gamma=gamma,
        interference=interference if has_gamma_per_user else tf.reduce_mean(interference, -1),
        perturbation=batching.restore_rows(complex_vector(encoded.found.perturbation)),
        leaf_metrics=batching.restore_rows(leaf_metrics),
        num_nodes=batching.restore(encoded.found.num_nodes),
        truncated=truncated,
        user_interference=interference,
        power=batching.restore_rows(link.symbol_power),
    )
