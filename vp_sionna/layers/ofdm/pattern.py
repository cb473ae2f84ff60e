"""Sionna's pilot pattern, which a user may change after the layers were built."""

from typing import Protocol

import numpy as np
import tensorflow as tf

# Normalised pilots have a power of 1, and a graph may round their normalisation differently.
_TOLERANCE = 1e-5


class PilotPattern(Protocol):
    mask: tf.Tensor
    pilots: tf.Tensor


class ResourceGrid(Protocol):
    """What is read of Sionna's class. This package does not import Sionna for its layers."""

    num_tx: int
    num_streams_per_tx: int
    num_ofdm_symbols: int
    fft_size: int
    pilot_pattern: PilotPattern

    def build_type_grid(self) -> tf.Tensor: ...


def as_array(value: object) -> np.ndarray:
    """Return a tensor's values. Sionna 2's tensors are PyTorch's, and may be on a GPU."""
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


class LivePattern:
    """Reads a resource grid's pilot pattern as that is now."""

    def __init__(self, resource_grid: ResourceGrid) -> None:
        self._grid = resource_grid
        self._mask = as_array(resource_grid.pilot_pattern.mask).copy()

    def check_mask(self) -> None:
        """Raise if the pilots have moved to other resource elements."""
        if not np.array_equal(as_array(self._grid.pilot_pattern.mask), self._mask):
            raise ValueError(
                "resource_grid.pilot_pattern has a new mask since this layer was built; rebuild "
                "the OFDM layers, and Sionna's ResourceGridMapper"
            )

    def pilots(self) -> np.ndarray:
        """Return the pilots, [num_tx, num_streams, pilot elements], even during tracing."""
        try:
            with tf.init_scope():
                return as_array(self._grid.pilot_pattern.pilots)
        except (TypeError, NotImplementedError) as error:
            raise ValueError(
                "pilot_pattern.pilots was set inside a tf.function, where the receiver cannot read "
                "it; set the pilots outside, and then rebuild the layers and the function"
            ) from error

    def differs_from(self, traced: np.ndarray) -> tf.Tensor | bool:
        """Return whether a graph runs with other pilots than were `traced`, as variables can."""
        if tf.executing_eagerly() or not tf.is_tensor(pilots := self._grid.pilot_pattern.pilots):
            return False
        return tf.reduce_any(tf.abs(pilots - tf.constant(traced, pilots.dtype)) > _TOLERANCE)
