"""From a precoder's options to its factors, for users who may differ in gain, noise and QAM.

All three are one mechanism. Row u of h is scaled until its noise is the users' mean. Sending
a_u (s_u + tau_u t_u) then scales column u of L, and the search goes on with one period for all.
"""

from typing import NamedTuple

import tensorflow as tf

from vp_sionna.lattice.factorization import Factors, factorize
from vp_sionna.lattice.kernels.elementwise import column
from vp_sionna.lattice.kernels.forms import materialize
from vp_sionna.lattice.real_form import per_stream
from vp_sionna.lattice.reduction import factorize_reduced

# A user without noise would weigh infinitely. This share of the mean noise is 80 dB below it.
_LEAST_NOISE_SHARE = 1e-8


class FactorRule(NamedTuple):
    """The options that decide the factors. Precoders with equal rules can share them."""

    regularization: float
    csi_error_variance: float
    num_largest: int | None
    """How many first levels take the largest pivot; None for the natural order."""
    follows_channel: bool = False
    """Whether each user's amplitude follows its own channel's."""
    user_gains: tuple[float, ...] | None = None
    periods: tuple[float, ...] | None = None
    """Each user's tau over the search's, where they differ."""
    reduction: str = "none"

    def amplitudes(self, channel_powers: tf.Tensor) -> tf.Tensor | None:
        """a_u, from each user's |h|^2; both are [..., U]. None stands for all ones."""
        amplitudes = None
        if self.follows_channel:
            amplitudes = tf.sqrt(channel_powers / tf.reduce_mean(channel_powers, -1, keepdims=True))
        if self.user_gains is not None:
            gains = tf.constant(self.user_gains, channel_powers.dtype)
            amplitudes = gains if amplitudes is None else amplitudes * gains
        return amplitudes

    def factorize(
        self, channel: tf.Tensor, no: tf.Tensor, amplitudes: tf.Tensor | None = None
    ) -> Factors:
        """Factorise H^T [2M, K, C]. `no` is a scalar, [C] or [U, C]; `amplitudes` is [U, C]."""
        noise = no + self.csi_error_variance
        scales = [] if amplitudes is None else [amplitudes]
        if self.periods is not None:
            scales.append(column(self.periods, channel, rank=2))
        if noise.shape.rank == 2:
            noise, whitening = _whitened(noise)
            channel = materialize(channel * per_stream(whitening))
            scales.append(whitening)
        alpha = self.regularization * (channel.shape[1] // 2) * noise
        product = None
        for scale in scales:
            product = scale if product is None else product * scale
        stream_scales = None if product is None else materialize(per_stream(product))
        factors = factorize_reduced if self.reduction == "lll" else factorize
        return factors(channel, alpha, self.num_largest, stream_scales)


def _whitened(noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean of `noise` [U, C], and the scale of each user's row that gives it that noise."""
    mean = tf.reduce_mean(noise, 0)
    shares = tf.math.divide_no_nan(noise, mean) + tf.cast(tf.equal(mean, 0), noise.dtype)
    return mean, tf.math.rsqrt(tf.maximum(shares, _LEAST_NOISE_SHARE))
