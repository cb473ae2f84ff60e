"""Modules that `torch.save` pickled with releases up to 0.4 name this path."""

from vp_sionna.layers.torch.module import TorchLayer

__all__ = ["TorchLayer"]
