"""Vector-perturbation precoding for the multi-user MIMO downlink.

The names in `__all__` are the public interface. They load on first use, so that the command
line, results files and plots do not wait for TensorFlow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vp_sionna.keras_loading import announce_to_keras

# Imported now: any later first import of the subpackage would take the name from the function.
from vp_sionna.sweep.api import sweep

if TYPE_CHECKING:
    from vp_sionna.lattice.complexity import fse_nodes, fse_operations, qrdm_nodes, sphere_nodes
    from vp_sionna.lattice.csi import csi_error_bound
    from vp_sionna.lattice.tree import SearchResult
    from vp_sionna.layers.csi_error import CSIError
    from vp_sionna.layers.demapper import ModuloDemapper
    from vp_sionna.layers.fse import FSEPrecoder
    from vp_sionna.layers.linear import MMSEPrecoder, ZFPrecoder
    from vp_sionna.layers.ofdm_precoder import OFDMPrecoder
    from vp_sionna.layers.ofdm_receiver import OFDMModuloReceiver
    from vp_sionna.layers.precoder import Precoder
    from vp_sionna.layers.qrdm import QRDMPrecoder
    from vp_sionna.layers.receiver import ModuloReceiver
    from vp_sionna.layers.sphere import SpherePrecoder
    from vp_sionna.layers.thp import THPPrecoder
    from vp_sionna.link.channel_set import load_channels
    from vp_sionna.link.coded import CodedDownlinkModel
    from vp_sionna.link.downlink import DownlinkModel
    from vp_sionna.sweep.results import Results

__version__ = "0.1.0"

_KERAS_CLASSES = {
    "CSIError": "layers.csi_error",
    "CodedDownlinkModel": "link.coded",
    "DownlinkModel": "link.downlink",
    "FSEPrecoder": "layers.fse",
    "MMSEPrecoder": "layers.linear",
    "ModuloDemapper": "layers.demapper",
    "ModuloReceiver": "layers.receiver",
    "OFDMModuloReceiver": "layers.ofdm_receiver",
    "OFDMPrecoder": "layers.ofdm_precoder",
    "QRDMPrecoder": "layers.qrdm",
    "SpherePrecoder": "layers.sphere",
    "THPPrecoder": "layers.thp",
    "ZFPrecoder": "layers.linear",
}
_HOMES = _KERAS_CLASSES | {
    "Precoder": "layers.precoder",
    "Results": "sweep.results",
    "SearchResult": "lattice.tree",
    "csi_error_bound": "lattice.csi",
    "fse_nodes": "lattice.complexity",
    "fse_operations": "lattice.complexity",
    "load_channels": "link.channel_set",
    "qrdm_nodes": "lattice.complexity",
    "sphere_nodes": "lattice.complexity",
}

__all__ = [
    "CSIError",
    "CodedDownlinkModel",
    "DownlinkModel",
    "FSEPrecoder",
    "MMSEPrecoder",
    "ModuloDemapper",
    "ModuloReceiver",
    "OFDMModuloReceiver",
    "OFDMPrecoder",
    "Precoder",
    "QRDMPrecoder",
    "Results",
    "SearchResult",
    "SpherePrecoder",
    "THPPrecoder",
    "ZFPrecoder",
    "csi_error_bound",
    "fse_nodes",
    "fse_operations",
    "load_channels",
    "qrdm_nodes",
    "sphere_nodes",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vp_sionna' has no attribute {name!r}")
    return getattr(import_module(f"vp_sionna.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


announce_to_keras(_KERAS_CLASSES)
