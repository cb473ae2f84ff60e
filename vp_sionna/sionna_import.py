"""Imports Sionna's TensorFlow line, or says how to get it."""

import contextlib
import sys
from importlib import import_module, metadata
from typing import Any

_UNINSTALL = "pip uninstall -y sionna sionna-no-rt"
_MEND = f'run: {_UNINSTALL} && pip install "sionna-no-rt>=1.2.2,<2"'


def installed_sionnas() -> dict[str, str]:
    """The version of each installed distribution that writes the folder `sionna`."""
    versions = {}
    for name in "sionna", "sionna-no-rt":
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def mixed_install() -> str | None:
    """What is wrong and its mend, if two Sionnas have written over each other."""
    versions = installed_sionnas()
    if len({version.partition(".")[0] for version in versions.values()}) < 2:
        return None
    found = " and ".join(f"{name} {version}" for name, version in versions.items())
    newer = max(versions, key=lambda name: versions[name])
    return (
        f"{found} are both installed, and have overwritten each other's files. For Sionna 1.x, "
        f"{_MEND}. To get Sionna 2 back, run: {_UNINSTALL} && pip install "
        f"{newer}=={versions[newer]}"
    )


def import_phy() -> Any:
    """The module `sionna.phy`."""
    if fault := mixed_install():
        raise ImportError(fault)
    try:
        version = str(getattr(import_module("sionna"), "__version__", "of unknown version"))
    except ImportError as error:
        raise ImportError(
            f"vp_sionna needs Sionna 1.x, and importing Sionna failed ({error}); {_MEND}"
        ) from error
    if not version.startswith("1."):
        raise ImportError(
            f"found Sionna {version}, but vp_sionna's models need the TensorFlow line, 1.x (Sionna "
            f"2 is built on PyTorch); use the layers through vp.to_torch, or {_MEND}"
        )
    return import_module("sionna.phy")


def configured_precision() -> str:
    """`sionna.phy.config.precision`, without waiting for a Sionna that nobody has imported."""
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    return getattr(config, "precision", "single")
