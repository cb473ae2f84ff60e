"""A precoder on an OFDM resource grid."""

from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import normalize, scale, squared, through
from vp_sionna.layers import constellation, stages
from vp_sionna.layers.base import no_autograph, register
from vp_sionna.layers.inputs import (
    broadcast_leading,
    complex_input,
    gain_input,
    leading_of_per_user,
)
from vp_sionna.layers.linear import MMSEPrecoder
from vp_sionna.layers.ofdm_grid import GridLayer
from vp_sionna.layers.overrides import overridden_entries
from vp_sionna.layers.precoder import Precoder

_X_AXES = ("num_tx", "num_streams_per_tx", "num_ofdm_symbols", "fft_size")
_H_AXES = ("num_rx", "num_rx_ant", "num_tx", "num_tx_ant", "num_ofdm_symbols", "fft_size")
# A pilot that regularisation weakens by more than this is not raised further.
_MAX_PILOT_BOOST = 10.0


class OFDMPrecoding(NamedTuple):
    """As `Precoding`, on the grid. A user axis follows num_tx; `OFDMPrecoder` has the shapes."""

    x: tf.Tensor
    gamma: tf.Tensor
    interference: tf.Tensor
    truncated: tf.Tensor
    user_interference: tf.Tensor = None


@register
class OFDMPrecoder(GridLayer):
    """Applies `precoder` to a resource grid, in the shapes of `sionna.phy.ofdm.RZFPrecoder`.

    `x_precoded, gamma = layer(x, h, no)` with

        x           [batch, num_tx, num_streams_per_tx, num_ofdm_symbols, fft_size]
        h           [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]
        no          a scalar, [batch], [batch, num_rx] or [batch, num_rx, num_rx_ant]
        x_precoded  [batch, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]
        gamma       [batch, num_tx, num_ofdm_symbols, fft_size], or for unequal users as x

    h may have a single time step, and may lack the guard and DC carriers. A call also takes
    `user_gains` [..., num_streams_per_tx] and `return_interference`, as `Precoder` does.

    Each receive antenna is a stream. Pilots are never perturbed, and guard and DC carriers stay
    empty. A transmitter sends power 1 per used element: on each one, or on average over the grid
    if the precoder has normalization="block".
    """

    def __init__(
        self, resource_grid: Any, stream_management: Any, precoder: Precoder, **kwargs: Any
    ) -> None:
        super().__init__(resource_grid, stream_management, precoder, **kwargs)
        if entries := overridden_entries(precoder):
            raise TypeError(
                f"{type(precoder).__name__} overrides {entries[0]}, which OFDMPrecoder cannot "
                "run, as it normalises data and pilots together; override search instead"
            )
        self.precoder = precoder
        self._pilot_filter = MMSEPrecoder()

    @no_autograph
    def call(
        self,
        x: tf.Tensor,
        h: tf.Tensor,
        no: Any,
        *,
        user_gains: Any = None,
        return_interference: bool = False,
    ) -> tuple[tf.Tensor, ...]:
        sent = self.precode(x, h, no, **({} if user_gains is None else {"user_gains": user_gains}))
        return (sent.x, sent.gamma, sent.user_interference)[: 2 + return_interference]

    @no_autograph
    def precode(self, x: Any, h: Any, no: Any, *, user_gains: Any = None) -> OFDMPrecoding:
        """Precode as a call does, and return the residual interference as well."""
        x, h, has_user_axis = self._check_inputs(x, h, no, user_gains)
        complex_type, real_type = self._dtypes(x, h)
        layout, precoder, num_data = self._layout, self.precoder, len(self._layout.data_elements)
        noise = self._stream_noise(no, h.shape[:3], real_type)[:, :, None]
        # From here on: [batch, num_tx, data then pilot elements, streams or antennas].
        elements = [*layout.data_elements, *layout.pilot_elements]
        s = tf.transpose(layout.take(tf.cast(x, complex_type), elements), [0, 1, 3, 2])
        h = tf.transpose(
            layout.take(layout.served(tf.cast(h, complex_type)), elements), [0, 1, 4, 2, 3]
        )
        constellation.warn_of_foreign_symbols(s[:, :, :num_data], precoder.num_bits_per_symbol)
        if user_gains is not None:
            user_gains = gain_input("user_gains", user_gains, real_type)[..., None, :]
        amplitudes = stages.user_amplitudes(precoder, h, user_gains)
        each = tf.ones_like(s, real_type) * (1.0 if amplitudes is None else amplitudes)

        data = stages.precode_unnormalized(
            precoder,
            s[:, :, :num_data],
            h[:, :, :num_data],
            noise,
            None if amplitudes is None else each[:, :, :num_data],
        )
        precoder.note_truncated(data.truncated)
        v, power = data.x, data.gamma
        if layout.pilot_elements:
            pilots = self._precode_pilots(
                scale(s, each)[:, :, num_data:], h[:, :, num_data:], noise
            )
            v, power = (
                tf.concat([v, pilots], 2),
                tf.concat([power, tf.reduce_sum(squared(pilots), -1)], 2),
            )
        # Regularisation would hide a stream that has no channel at all.
        is_served = tf.reduce_all(tf.reduce_any(tf.not_equal(h, 0), [2, 4], True), 3)
        power = tf.where(is_served, stages.per_block(precoder, power, 2)[..., None], np.nan)
        interference, truncated = (
            tf.pad(values, [[0, 0], [0, 0], [0, len(layout.pilot_elements)], [0, 0]])
            for values in (
                stages.per_block(precoder, data.user_interference, 2),
                tf.cast(data.truncated, real_type)[..., None],
            )
        )
        gamma = power / tf.square(each)
        v, gamma, interference, truncated = (
            layout.place(tf.transpose(values, [0, 1, 3, 2]))
            for values in (
                normalize(v, power),
                gamma,
                interference + precoder.csi_error_variance * gamma,
                truncated,
            )
        )
        if has_user_axis:
            return OFDMPrecoding(v, gamma, interference, truncated[:, :, 0] > 0, interference)
        mean = tf.reduce_mean(interference, 2)
        return OFDMPrecoding(v, gamma[:, :, 0], mean, truncated[:, :, 0] > 0, interference)

    def compute_output_spec(
        self, x: Any, h: Any, no: Any, *, user_gains: Any = None, return_interference: bool = False
    ) -> tuple[Any, ...]:
        x, h, has_user_axis = self._check_inputs(x, h, no, user_gains)
        complex_type, real_type = self._dtypes(x, h)
        first, grid = tuple(x.shape[:2]), self._layout.grid_shape
        return (
            keras.KerasTensor((*first, h.shape[4], *grid), complex_type.name),
            keras.KerasTensor(x.shape if has_user_axis else (*first, *grid), real_type.name),
            keras.KerasTensor(x.shape, real_type.name),
        )[: 2 + return_interference]

    def _precoder_config(self) -> dict[str, Any]:
        return keras.saving.serialize_keras_object(self.precoder)

    def _precode_pilots(self, pilots: tf.Tensor, h: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        self._pilot_filter.regularization = self.precoder.regularization
        self._pilot_filter.csi_error_variance = self.precoder.csi_error_variance
        v = stages.precode_unnormalized(self._pilot_filter, pilots, h, noise, None).x
        if not self.precoder.modulo:
            return v
        # Regularisation weakens a pilot far more than data, whose perturbation avoids the weak
        # directions of h. Undo that, or the receivers would misjudge tau: on each element for
        # receivers that track their gain, and else on average.
        sent, heard = squared(pilots), tf.math.real(tf.math.conj(pilots) * through(h, v))
        boost = tf.math.divide_no_nan(*(tf.reduce_sum(x, 2, keepdims=True) for x in (sent, heard)))
        if stages.has_user_axis(self.precoder):
            boost = tf.minimum(
                tf.abs(tf.math.divide_no_nan(sent, heard)), tf.maximum(boost, _MAX_PILOT_BOOST)
            )
        return stages.precode_unnormalized(
            self._pilot_filter, scale(pilots, boost), h, noise, None
        ).x

    def _check_inputs(self, x: Any, h: Any, no: Any, user_gains: Any) -> tuple[Any, Any, bool]:
        x, h = complex_input("x", x, _X_AXES), complex_input("h", h, _H_AXES)
        layout = self._layout
        expected = (layout.num_tx, layout.num_streams, *layout.grid_shape)
        if tuple(x.shape[1:]) != expected:
            raise ValueError(
                f"x must be [batch, {', '.join(_X_AXES)}] = [batch, {str(expected)[1:-1]}], as "
                f"ResourceGridMapper returns it, got {list(x.shape)}"
            )
        steps, carriers = (1, layout.num_ofdm_symbols), (len(layout.used_carriers), layout.fft_size)
        is_shaped = len(h.shape) == 7 and h.shape[3] == layout.num_tx
        if not (is_shaped and h.shape[5] in steps and h.shape[6] in carriers):
            raise ValueError(
                f"h must be [batch, {', '.join(_H_AXES)}] with num_tx = {layout.num_tx}, 1 or "
                f"{steps[1]} symbols and {carriers[0]} or {carriers[1]} carriers, got "
                f"{list(h.shape)}"
            )
        layout.check_receivers(h.shape[1], h.shape[2], h.shape[4])
        self.precoder.check_users(layout.num_streams)
        batch = broadcast_leading({"x": tuple(x.shape[:1]), "h": tuple(h.shape[:1])}, ())
        is_per_antenna = self._check_noise(no, (*batch, *h.shape[1:3]))
        if user_gains is not None:
            leading = leading_of_per_user("user_gains", user_gains, layout.num_streams)
            broadcast_leading(
                {"x": (*batch, layout.num_tx), "user_gains": leading}, ("user_gains",)
            )
        size = (batch[0] or 1) * layout.num_tx * len(layout.data_elements)
        stages.working_values(self.precoder, size, size, layout.num_streams, h.shape[4])
        return x, h, is_per_antenna or stages.has_user_axis(self.precoder, user_gains)
