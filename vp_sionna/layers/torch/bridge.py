"""Our layers in PyTorch, and so in Sionna 2. Importing this module does not import PyTorch."""

from typing import TYPE_CHECKING

import keras

from vp_sionna.environment import share_gpus

if TYPE_CHECKING:
    import torch


def to_torch(layer: keras.layers.Layer) -> "torch.nn.Module":
    """Wrap a layer as a `torch.nn.Module` that takes and returns PyTorch tensors.

    First derivatives pass through the module. It has a method `precode` if the layer has one. The
    module and the layer share one set of weights: the layer's trainable weights are the module's
    parameters, and its other weights are the module's buffers.

    Args:
        layer (keras.layers.Layer): A layer of this package, or one of your own. If it has weights,
            build it and choose which are trainable before you wrap it.

    Returns:
        The module, which is called with the same arguments as the layer.

    Raises:
        ImportError: If PyTorch is not installed.
    """
    if not isinstance(layer, keras.layers.Layer):
        raise TypeError(f"to_torch takes a layer such as vp.FSEPrecoder(), got {layer!r}")
    try:
        from vp_sionna.layers.torch.module import TorchLayer
    except ImportError as error:
        raise ImportError(f"to_torch needs PyTorch ({error}); run: pip install torch") from error
    share_gpus()
    return TorchLayer(layer)
