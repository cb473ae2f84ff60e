"""The receivers of an OFDM downlink."""

import dataclasses
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.layers.base import (
    LinkLayer,
    complex_input,
    no_autograph,
    register,
    static_shape,
    variance_input,
)
from vp_sionna.layers.ofdm_grid import GridLayout
from vp_sionna.layers.precoder import Precoder, check_precoder
from vp_sionna.layers.receiver import ModuloReceiver

_Y_AXES = ("num_rx", "num_rx_ant", "num_ofdm_symbols", "fft_size")


@register
class OFDMModuloReceiver(LinkLayer):
    """The receiver that matches `OFDMPrecoder(resource_grid, stream_management, precoder)`.

    `z, no_eff = layer(y, no, gamma=None, interference=None)` with

        y          [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]
        no         a scalar, [batch], [batch, num_rx] or [batch, num_rx, num_rx_ant]
        z, no_eff  [batch, num_tx, num_streams_per_tx, num_data_symbols], as from LMMSEEqualizer

    Without `gamma`, each antenna estimates its gain from its own pilots, which needs
    normalization="block". `gamma` and `interference` are as `OFDMPrecoder` returns them.
    """

    def __init__(
        self, resource_grid: Any, stream_management: Any, precoder: Precoder, **kwargs: Any
    ) -> None:
        super().__init__(**{"precision": check_precoder(precoder).precision, **kwargs})
        self._layout = GridLayout.of(resource_grid, stream_management)
        self._precoder_config = keras.saving.serialize_keras_object(precoder)
        self._has_one_gain = precoder.normalization == "block"
        self._receiver = ModuloReceiver(precoder.num_bits_per_symbol, modulo=precoder.modulo)

    @no_autograph
    def call(
        self,
        y: tf.Tensor,
        no: tf.Tensor,
        gamma: tf.Tensor | None = None,
        interference: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y = self._check_inputs(y, no, gamma, interference)
        complex_type, real_type = self._dtypes(y)
        no = variance_input("no", no, real_type)
        no = no[(..., *[None] * (3 - no.shape.rank))] + tf.zeros(y.shape[1:3], real_type)
        y, no = self._by_stream(tf.cast(y, complex_type)), self._by_stream(no)[..., None]
        layout = self._layout

        def on_data(grid: tf.Tensor) -> tf.Tensor:
            return layout.take(tf.cast(grid, real_type), layout.data_elements)[:, :, None]

        z, no_eff = self._receiver(
            layout.take(y, layout.data_elements)[..., None],
            self._estimate_gamma(y) if gamma is None else on_data(gamma),
            no,
            0.0 if interference is None else on_data(interference),
        )
        return z[..., 0], no_eff[..., 0]

    def compute_output_spec(
        self, y: Any, no: Any, gamma: Any = None, interference: Any = None
    ) -> tuple[Any, ...]:
        y, layout = self._check_inputs(y, no, gamma, interference), self._layout
        shape = (y.shape[0], layout.num_tx, layout.num_streams, len(layout.data_elements))
        return tuple(keras.KerasTensor(shape, dtype.name) for dtype in self._dtypes(y))

    def get_config(self) -> dict[str, Any]:
        layout = dataclasses.asdict(self._layout)
        return {
            "name": self.name,
            "precision": self.precision,
            "layout": layout,
            "precoder": self._precoder_config,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "OFDMModuloReceiver":
        config = dict(config)
        precoder = keras.saving.deserialize_keras_object(config.pop("precoder"))
        return cls(GridLayout(**config.pop("layout")), None, precoder, **config)

    def _by_stream(self, x: tf.Tensor) -> tf.Tensor:
        """[batch, num_rx, num_rx_ant, ...] to [batch, num_tx, num_streams, ...]."""
        served = self._layout.receivers
        return tf.stack([tf.concat([x[:, rx] for rx in receivers], 1) for receivers in served], 1)

    def _estimate_gamma(self, y: tf.Tensor) -> tf.Tensor:
        """Least squares for the real gain 1 / sqrt(gamma), over a stream's pilots."""
        pilots = self._layout.pilots
        weights = pilots.conj() / np.sum(np.abs(pilots) ** 2, -1, keepdims=True)
        heard = self._layout.take(y, self._layout.pilot_elements)
        gain = tf.reduce_sum(tf.math.real(heard * tf.constant(weights, y.dtype)), -1, keepdims=True)
        return 1 / tf.square(gain)

    def _check_inputs(self, y: Any, no: Any, gamma: Any, interference: Any) -> Any:
        y, layout = complex_input("y", y, _Y_AXES), self._layout
        if tuple(y.shape[3:]) != layout.grid_shape:
            raise ValueError(
                f"y must be [batch, {', '.join(_Y_AXES)}] with a grid of "
                f"{list(layout.grid_shape)}, got {list(y.shape)}"
            )
        layout.check_receivers(y.shape[1], y.shape[2])
        if len(static_shape(no)) > 3:
            raise ValueError(
                f"no must be a scalar or have the first axes of y, got shape "
                f"{list(static_shape(no))}; the arguments are (y, no, gamma)"
            )
        expected = (layout.num_tx, *layout.grid_shape)
        for name, grid in {"gamma": gamma, "interference": interference}.items():
            if grid is not None and static_shape(grid)[1:] != expected:
                raise ValueError(
                    f"{name} must be [batch, {str(expected)[1:-1]}], as OFDMPrecoder returns it, "
                    f"got shape {list(static_shape(grid))}"
                )
        if gamma is None and not (self._has_one_gain and layout.pilots.any(-1).all()):
            raise ValueError(
                "the gain can be estimated only with pilots on every stream and a precoder with "
                'normalization="block"; use those, or pass gamma'
            )
        return y
