"""Our layers in PyTorch, and so in Sionna 2. Importing this module does not import PyTorch."""

from typing import Any

import keras

from vp_sionna.environment import share_gpus


def to_torch(layer: keras.layers.Layer) -> Any:
    """`layer` as a `torch.nn.Module` that takes and returns PyTorch tensors, with gradients.

    Inputs cross through DLPack, without a copy if they are contiguous and aligned. The module has
    `precode` if the layer has. Both have one set of weights: the layer's trainable ones are the
    module's parameters, and the others its buffers.

    Args:
        layer: any of this package's, or your own. Build and freeze it first.

    Raises:
        ImportError: if PyTorch is not installed.
    """
    if not isinstance(layer, keras.layers.Layer):
        raise TypeError(f"to_torch takes a layer such as vp.FSEPrecoder(), got {layer!r}")
    try:
        from vp_sionna.layers.torch.module import TorchLayer
    except ImportError as error:
        raise ImportError(f"to_torch needs PyTorch ({error}); run: pip install torch") from error
    share_gpus()
    return TorchLayer(layer)
