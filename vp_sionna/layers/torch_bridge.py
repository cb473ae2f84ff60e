"""Our layers in PyTorch, and so in Sionna 2. Importing this module does not import PyTorch."""

import contextlib
import os
import warnings
from typing import Any

import keras
import tensorflow as tf


def to_torch(layer: keras.layers.Layer) -> Any:
    """`layer` as a `torch.nn.Module` that takes and returns PyTorch tensors, with gradients.

    Inputs cross through DLPack, without a copy if they are contiguous and aligned. The module has
    `precode` if the layer has. Both have one set of weights: the layer's trainable ones are the
    module's parameters, and the others its buffers.
    """
    if not isinstance(layer, keras.layers.Layer):
        raise TypeError(f"to_torch takes a layer such as vp.FSEPrecoder(), got {layer!r}")
    try:
        from vp_sionna.layers.torch_module import TorchLayer
    except ImportError as error:
        raise ImportError(f"to_torch needs PyTorch ({error}); run: pip install torch") from error
    _share_gpus()
    return TorchLayer(layer)


def _share_gpus() -> None:
    """By default TensorFlow takes all of a GPU's memory as soon as it runs anything."""
    for gpu in tf.config.list_physical_devices("GPU"):
        with contextlib.suppress(RuntimeError, ValueError):  # It is too late once it has.
            tf.config.experimental.set_memory_growth(gpu, True)
        is_forced = os.environ.get("TF_FORCE_GPU_ALLOW_GROWTH") == "true"
        if not (is_forced or tf.config.experimental.get_memory_growth(gpu)):
            warnings.warn(
                f"TensorFlow may already hold all the memory of {gpu.name}; set the environment "
                "variable TF_FORCE_GPU_ALLOW_GROWTH=true before the program starts",
                stacklevel=3,
            )
