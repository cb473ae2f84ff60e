"""A precoder on an OFDM resource grid."""

import dataclasses
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from vp_sionna.layers.base import (
    LinkLayer,
    complex_input,
    no_autograph,
    register,
    scale,
    static_shape,
    variance_input,
)
from vp_sionna.layers.linear import MMSEPrecoder
from vp_sionna.layers.ofdm_grid import GridLayout
from vp_sionna.layers.precoder import Precoder, block_mean, check_precoder, normalize

_X_AXES = ("num_tx", "num_streams_per_tx", "num_ofdm_symbols", "fft_size")
_H_AXES = ("num_rx", "num_rx_ant", "num_tx", "num_tx_ant", "num_ofdm_symbols", "fft_size")


class OFDMPrecoding(NamedTuple):
    """As `Precoding`. All but x are [batch, num_tx, num_ofdm_symbols, fft_size]."""

    x: tf.Tensor
    gamma: tf.Tensor
    interference: tf.Tensor
    truncated: tf.Tensor


@register
class OFDMPrecoder(LinkLayer):
    """Applies `precoder` to a resource grid, in the shapes of `sionna.phy.ofdm.RZFPrecoder`.

    `x_precoded, gamma = layer(x, h, no)` with

        x           [batch, num_tx, num_streams_per_tx, num_ofdm_symbols, fft_size]
        h           [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]
        no          a scalar or [batch]
        x_precoded  [batch, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]
        gamma       [batch, num_tx, num_ofdm_symbols, fft_size]

    Each receive antenna is a stream. Pilots are never perturbed, and guard and DC carriers stay
    empty. A transmitter sends power 1 per used element: on each one, or on average over the grid
    if the precoder has normalization="block".
    """

    def __init__(
        self, resource_grid: Any, stream_management: Any, precoder: Precoder, **kwargs: Any
    ) -> None:
        super().__init__(**{"precision": check_precoder(precoder).precision, **kwargs})
        self.precoder = precoder
        self._layout = GridLayout.of(resource_grid, stream_management)
        self._pilot_filter = MMSEPrecoder(
            regularization=precoder.regularization, csi_error_variance=precoder.csi_error_variance
        )

    @no_autograph
    def call(self, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.precode(x, h, no)[:2]

    @no_autograph
    def precode(self, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor | float) -> OFDMPrecoding:
        """Precode as a call does, and return the residual interference as well."""
        x, h = self._check_inputs(x, h, no)
        complex_type, real_type = self._dtypes(x, h)
        x, h = tf.cast(x, complex_type), self._served_channels(tf.cast(h, complex_type))
        no = tf.reshape(variance_input("no", no, real_type), [-1, 1, 1])
        layout = self._layout

        def on(elements: list[int]) -> tuple[tf.Tensor, tf.Tensor]:
            symbols = tf.transpose(layout.take(x, elements), [0, 1, 3, 2])
            return symbols, tf.transpose(layout.take(h, elements), [0, 1, 4, 2, 3])

        data = self.precoder._precode_unnormalized(*on(layout.data_elements), no)
        v, gamma = tf.cast(data.x, complex_type), tf.cast(data.gamma, real_type)
        interference = tf.cast(data.interference, real_type)
        if layout.pilot_elements:
            pilots = self._precode_pilots(*on(layout.pilot_elements), no)
            v = tf.concat([v, pilots], 2)
            gamma = tf.concat([gamma, tf.reduce_sum(_real_product(pilots, pilots), -1)], 2)
        if self.precoder.normalization == "block":
            gamma, interference = block_mean(gamma), block_mean(interference)
        interference, truncated = (
            tf.pad(values, [[0, 0], [0, 0], [0, len(layout.pilot_elements)]])
            for values in (interference, tf.cast(data.truncated, real_type))
        )
        return OFDMPrecoding(
            layout.place(tf.transpose(normalize(v, gamma[..., None]), [0, 1, 3, 2])),
            layout.place(gamma),
            layout.place(interference + self.precoder.csi_error_variance * gamma),
            layout.place(truncated) > 0,
        )

    def compute_output_spec(self, x: Any, h: Any, no: Any) -> tuple[Any, Any]:
        x, h = self._check_inputs(x, h, no)
        complex_type, real_type = self._dtypes(x, h)
        first, grid = tuple(x.shape[:2]), self._layout.grid_shape
        precoded = keras.KerasTensor((*first, h.shape[4], *grid), complex_type.name)
        return precoded, keras.KerasTensor((*first, *grid), real_type.name)

    def get_config(self) -> dict[str, Any]:
        precoder = keras.saving.serialize_keras_object(self.precoder)
        layout = dataclasses.asdict(self._layout)
        return {
            "name": self.name,
            "precision": self.precision,
            "layout": layout,
            "precoder": precoder,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "OFDMPrecoder":
        config = dict(config)
        precoder = keras.saving.deserialize_keras_object(config.pop("precoder"))
        return cls(GridLayout(**config.pop("layout")), None, precoder, **config)

    def _served_channels(self, h: tf.Tensor) -> tf.Tensor:
        """Each transmitter's own channel, [batch, num_tx, streams, num_tx_ant, *grid]."""
        served = [
            tf.concat([h[:, rx, :, tx] for rx in receivers], 1)
            for tx, receivers in enumerate(self._layout.receivers)
        ]
        return tf.stack(served, 1)

    def _precode_pilots(self, pilots: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        v = self._pilot_filter._precode_unnormalized(pilots, h, no).x
        if not self.precoder.modulo:
            return v
        # Regularisation weakens a pilot far more than data, whose perturbation avoids the weak
        # directions of h. Undo that per stream, or the receivers would misjudge tau.
        received = tf.reduce_sum(h * v[..., None, :], -1)
        sent, heard = (
            tf.reduce_sum(_real_product(pilots, other), 2, keepdims=True)
            for other in (pilots, received)
        )
        boosted = scale(pilots, tf.math.divide_no_nan(sent, heard))
        return self._pilot_filter._precode_unnormalized(boosted, h, no).x

    def _check_inputs(self, x: Any, h: Any, no: Any) -> tuple[Any, Any]:
        x, h = complex_input("x", x, _X_AXES), complex_input("h", h, _H_AXES)
        layout = self._layout
        expected = (layout.num_tx, layout.num_streams, *layout.grid_shape)
        if tuple(x.shape[1:]) != expected:
            raise ValueError(
                f"x must be [batch, {', '.join(_X_AXES)}] = [batch, {str(expected)[1:-1]}], as "
                f"ResourceGridMapper returns it, got {list(x.shape)}"
            )
        if len(h.shape) != 7 or (h.shape[3], *h.shape[5:]) != (layout.num_tx, *layout.grid_shape):
            raise ValueError(
                f"h must be [batch, {', '.join(_H_AXES)}] with num_tx = {layout.num_tx} and a "
                f"grid of {list(layout.grid_shape)}, got {list(h.shape)}"
            )
        layout.check_receivers(h.shape[1], h.shape[2], h.shape[4])
        if any(size != 1 for size in static_shape(no)[1:]):
            raise ValueError(f"no must be a scalar or [batch], got shape {list(static_shape(no))}")
        return x, h


def _real_product(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.math.real(tf.math.conj(a) * b)
