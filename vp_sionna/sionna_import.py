"""Imports Sionna's TensorFlow line, or says how to get it."""

from importlib import import_module
from typing import Any

_MEND = 'run: pip uninstall -y sionna sionna-no-rt && pip install "sionna-no-rt>=1.2.2,<2"'


def import_phy() -> Any:
    """The module `sionna.phy`."""
    try:
        version = str(getattr(import_module("sionna"), "__version__", "of unknown version"))
    except ImportError as error:
        raise ImportError(
            f"vp_sionna needs Sionna 1.x, and importing Sionna failed ({error}); {_MEND}"
        ) from error
    if not version.startswith("1."):
        raise ImportError(
            f"found Sionna {version}, but vp_sionna needs the TensorFlow line, 1.x (Sionna 2 is "
            f"built on PyTorch); {_MEND}"
        )
    return import_module("sionna.phy")
