"""What the OFDM precoder and receiver share."""

import dataclasses
from typing import Any

import keras
import tensorflow as tf

from vp_sionna.layers.base import LinkLayer
from vp_sionna.layers.inputs import static_shape, variance_input
from vp_sionna.layers.ofdm_grid import GridLayout
from vp_sionna.layers.overrides import check_precoder
from vp_sionna.layers.precoder import Precoder


class GridLayer(LinkLayer):
    """A layer for one resource grid, stream management and precoder."""

    def __init__(
        self, resource_grid: Any, stream_management: Any, precoder: Precoder, **kwargs: Any
    ) -> None:
        super().__init__(**{"precision": check_precoder(precoder).precision, **kwargs})
        self._layout = GridLayout.of(resource_grid, stream_management)
        precoder.check_users(self._layout.num_streams)

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "precision": self.precision,
            "layout": dataclasses.asdict(self._layout),
            "precoder": self._precoder_config(),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = dict(config)
        precoder = keras.saving.deserialize_keras_object(config.pop("precoder"))
        return cls(GridLayout(**config.pop("layout")), None, precoder, **config)

    def _precoder_config(self) -> dict[str, Any]:
        raise NotImplementedError

    @staticmethod
    def _check_noise(no: Any, receive_shape: Any) -> bool:
        """Raise unless `no` fits [batch, num_rx, num_rx_ant]. Says if it differs by antenna."""
        shape = static_shape(no)
        fits = all(None in pair or pair[0] in (1, pair[1]) for pair in zip(shape, receive_shape))
        if not fits or set(shape[3:]) - {1}:
            raise ValueError(
                "no must be a scalar, [batch], [batch, num_rx] or [batch, num_rx, num_rx_ant], "
                f"here the first axes of {list(receive_shape)}, got shape {list(shape)}"
            )
        return bool(set(shape[1:]) - {1})

    def _stream_noise(self, no: Any, receive_shape: Any, dtype: tf.DType) -> tf.Tensor:
        """`no` as [batch or 1, num_tx, num_streams], or [batch or 1, 1, 1] if all share it."""
        is_per_antenna, no = self._check_noise(no, receive_shape), variance_input("no", no, dtype)
        if not is_per_antenna:
            return tf.reshape(no, [-1, 1, 1])
        no = tf.reshape(no, [-1, *[*no.shape[1:], 1][:2]]) + tf.zeros(receive_shape[1:], dtype)
        return self._layout.by_stream(no)
