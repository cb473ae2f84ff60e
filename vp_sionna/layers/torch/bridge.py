"""Our layers in PyTorch, and so in Sionna 2. Importing this module does not import PyTorch."""

import sys
import warnings
from importlib import metadata
from typing import TYPE_CHECKING

import keras

from vp_sionna.environment import share_gpus, tensorflow_release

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
    _hide_clashing_triton()
    try:
        from vp_sionna.layers.torch.module import TorchLayer
    except ImportError as error:
        raise ImportError(f"to_torch needs PyTorch ({error}); run: pip install torch") from error
    share_gpus()
    return TorchLayer(layer)


def _hide_clashing_triton() -> None:
    """Make `import triton` fail where it would crash, as PyTorch works without it.

    TensorFlow 2.20 and 2.21 load their LLVM globally, and a triton from 3.7 on that is imported
    later binds to it. Any PyTorch optimiser imports triton if it can.
    """
    is_global = tensorflow_release() in ((2, 20), (2, 21))
    if sys.platform != "linux" or not is_global or "triton" in sys.modules:
        return
    try:
        version = metadata.version("triton")
    except metadata.PackageNotFoundError:
        return
    if tuple(map(int, version.split(".")[:2])) >= (3, 7):
        sys.modules["triton"] = None  # type: ignore[assignment]
        warnings.warn(
            f"importing triton {version} after this TensorFlow would crash Python, so PyTorch must "
            'do without it; run: pip install "tensorflow>=2.22", or import triton first',
            RuntimeWarning,
            stacklevel=3,
        )
