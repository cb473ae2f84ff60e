"""The steps of `precoding.pipeline` for a resource grid, with the pilots before the last one.

Tensors are [batch, num_tx, elements, streams or antennas]. The data elements come first, and then
the pilot elements. A block is all elements of a grid.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import over_root, squared
from vp_sionna.precoding.normalization import Block, normalize, stated_interference, unbias
from vp_sionna.precoding.ofdm.channels import ElementChannels
from vp_sionna.precoding.ofdm.pilots import PilotLink, precode_pilots
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.search import Search

_GRID = Block.along(2)


class GridChannels(NamedTuple):
    """The channels of all used elements, of the data elements, and of any pilot elements."""

    used: ElementChannels
    data: ElementChannels
    pilots: ElementChannels | None


class PrecodedElements(NamedTuple):
    x: tf.Tensor
    gammas: tf.Tensor
    interference: tf.Tensor
    truncated: tf.Tensor
    """1 where the search was cut short, and else 0, [batch, num_tx, elements, 1]."""
    symbol_power: tf.Tensor
    """The mean of |s + tau t|^2 over the data, [batch, num_tx, streams]."""


def precode_elements(
    options: Options,
    search: Search,
    s: tf.Tensor,
    channels: GridChannels,
    noise: tf.Tensor,
    user_gains: tf.Tensor | None,
    *,
    may_leave_out: bool,
    has_single_antennas: bool,
) -> PrecodedElements:
    """Precode the data and the pilots in s. `noise` and `user_gains` hold for a whole grid."""
    real_type, num_data = s.dtype.real_dtype, len(channels.data.owners)
    allocated = channels.used.allocate(options, noise, user_gains, may_leave_out)
    amplitudes = tf.ones_like(s, real_type) * (1.0 if allocated is None else allocated)
    is_served = tf.not_equal(amplitudes[:, :, :1], 0)

    data_amplitudes = None if allocated is None else amplitudes[:, :, :num_data]
    data = channels.data.encode(
        options, search, s[:, :, :num_data], noise, data_amplitudes, may_leave_out
    )
    link = unbias(options, data.distortion, _GRID, is_served if may_leave_out else None)
    gain = None if link.gain is None else link.gain[:, :, :1]

    v, power = data.v, data.power
    if channels.pilots is not None:
        pilot_amplitudes = amplitudes[:, :, num_data:]
        pilot_link = PilotLink(
            channels.pilots, noise, pilot_amplitudes, gain, may_leave_out, has_single_antennas
        )
        pilots = precode_pilots(options, s[:, :, num_data:], pilot_link)
        v = tf.concat([v, pilots], 2)
        power = tf.concat([power, tf.reduce_sum(squared(pilots), -1, keepdims=True)], 2)

    # Regularisation would hide a stream that has no channel at all.
    has_channel = tf.reduce_any(tf.not_equal(channels.used.h, 0), [2, 4])[:, :, None]
    is_usable = tf.reduce_all(has_channel | ~is_served, 3, keepdims=True)
    scaling = normalize(options, tf.where(is_usable, power, np.nan), amplitudes, gain, _GRID)

    def zero_on_pilots(values: tf.Tensor) -> tf.Tensor:
        return tf.pad(values, [[0, 0], [0, 0], [0, s.shape[2] - num_data], [0, 0]])

    return PrecodedElements(
        x=over_root(v, scaling.power),
        gammas=scaling.gammas,
        interference=stated_interference(
            options, zero_on_pilots(link.interference), scaling.gammas
        ),
        truncated=zero_on_pilots(tf.cast(data.truncated, real_type)),
        symbol_power=tf.reduce_mean(link.symbol_power, 2),
    )
