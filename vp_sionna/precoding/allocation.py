"""The first step: the amplitude a_u with which each user receives its symbols."""

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import dot_rows
from vp_sionna.precoding.encoding import unit_responses
from vp_sionna.precoding.factors import Channels, factorize
from vp_sionna.precoding.normalization import Block, block_mean
from vp_sionna.precoding.options import Options

# The value 0 would give "equal_power", which starves a weak user. The value 1 would give RZF's
# equal power per beam, with which the search spends the strong users' power on the weak one.
_BALANCE = 0.85


def allocate(options: Options, channels: Channels, block: Block) -> tf.Tensor | None:
    """Return the amplitudes [U, 1, 1 or C], or None if all of them are 1."""
    gains = None if channels.gains is None else channels.gains[:, None]
    if options.power_allocation == "equal_snr":
        return gains
    is_served = True if gains is None else tf.not_equal(gains, 0)

    def mean_for_served(powers: tf.Tensor) -> tf.Tensor:
        means = block_mean(options, block, powers[:, None])
        return tf.where(is_served, means, tf.ones_like(means))

    user_channels = channels.matrix[:, : channels.num_users]
    powers = mean_for_served(dot_rows(user_channels, user_channels))
    if options.power_allocation == "balanced":
        beam_powers = mean_for_served(_beam_powers(options, channels))
        powers = powers ** (1 - _BALANCE) / beam_powers**_BALANCE

    mean_power = tf.reduce_mean(powers * tf.cast(is_served, powers.dtype), 0, keepdims=True)
    amplitudes = tf.sqrt(powers / tf.where(mean_power > 0, mean_power, 1))
    if gains is None:
        return amplitudes
    # A user without a channel must not pass for one who is not scheduled.
    return tf.where(amplitudes > 0, amplitudes, np.nan) * gains


def _beam_powers(options: Options, channels: Channels) -> tf.Tensor:
    """Return the power that the linear precoder needs to send each user a 1, [U, C]."""
    factors = factorize(options.linear(), channels, amplitudes=None)
    return unit_responses(factors).power
