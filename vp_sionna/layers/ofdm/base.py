"""The base class of the two OFDM layers."""

import dataclasses
from typing import Any, Self

import keras
import tensorflow as tf

from vp_sionna.layers.base import LinkLayer
from vp_sionna.layers.inputs import Shape, TensorLike, static_shape, variance_input
from vp_sionna.layers.link_checks import check_precoder
from vp_sionna.layers.ofdm.layout import GridLayout, StreamManagement
from vp_sionna.layers.ofdm.pattern import LivePattern, ResourceGrid
from vp_sionna.layers.precoder import Precoder


class GridLayer(LinkLayer):
    """A layer for one resource grid, stream management and precoder."""

    def __init__(
        self,
        resource_grid: ResourceGrid | GridLayout,
        stream_management: StreamManagement | None,
        precoder: Precoder,
        **kwargs: object,
    ) -> None:
        precision = kwargs.pop("precision", check_precoder(precoder).precision)
        super().__init__(precision=precision, **kwargs)
        self._layout = GridLayout.of(resource_grid, stream_management)
        self._layout.check_precoder(precoder)
        self._pattern = None
        if not isinstance(resource_grid, GridLayout):  # A loaded layer has only the layout.
            self._pattern = LivePattern(resource_grid)

    def get_config(self) -> dict[str, object]:
        return {
            "name": self.name,
            "precision": self.precision,
            "layout": dataclasses.asdict(self._layout),
            "precoder": self._precoder_config(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = dict(config)
        precoder = keras.saving.deserialize_keras_object(config.pop("precoder"))
        return cls(GridLayout(**config.pop("layout")), None, precoder, **config)

    def _precoder_config(self) -> dict[str, object]:
        raise NotImplementedError

    def _check_pattern(self) -> None:
        if self._pattern is not None:
            self._pattern.check_mask()

    @staticmethod
    def _check_noise(no: TensorLike, receive_shape: Shape) -> None:
        """Raise unless `no` fits the first axes of [batch, num_rx, num_rx_ant]."""
        shape = static_shape(no)
        fits = all(None in pair or pair[0] in (1, pair[1]) for pair in zip(shape, receive_shape))
        if not fits or set(shape[3:]) - {1}:
            raise ValueError(
                "no must be a scalar, [batch], [batch, num_rx] or [batch, num_rx, num_rx_ant], "
                f"here the first axes of {list(receive_shape)}, got shape {list(shape)}"
            )

    def _stream_noise(self, no: TensorLike, receive_shape: Shape, dtype: tf.DType) -> tf.Tensor:
        """Return `no` as [batch or 1, num_tx, num_streams], or as [batch or 1, 1, 1] if shared."""
        noise = variance_input("no", no, dtype)
        if not differs_by_antenna(no):
            return tf.reshape(noise, [-1, 1, 1])
        antenna_axes = [*noise.shape[1:], 1][:2]
        noise = tf.reshape(noise, [-1, *antenna_axes]) + tf.zeros(receive_shape[1:], dtype)
        return self._layout.by_stream(noise)


def differs_by_antenna(no: TensorLike) -> bool:
    """Return whether the noise variance has an axis for the receivers or their antennas."""
    return any(size != 1 for size in static_shape(no)[1:])
