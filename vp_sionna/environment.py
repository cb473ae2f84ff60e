"""What surrounds the package: how TensorFlow starts, Keras's registry, Sionna, and all versions."""

import contextlib
import hashlib
import os
import platform
import sys
import warnings
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import wrapt

import vp_sionna

if TYPE_CHECKING:
    import tensorflow as tf

FORM_VARIABLE = "VP_SIONNA_FORM"
_UNINSTALL = "pip uninstall -y sionna sionna-no-rt"
_FIX = f'run: {_UNINSTALL} && pip install "sionna-no-rt>=1.2.2,<2"'


def installed_sionnas() -> dict[str, str]:
    """Return the version of each installed distribution that writes the folder `sionna`."""
    versions = {}
    for name in "sionna", "sionna-no-rt":
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def mixed_install() -> str | None:
    """Return what is wrong and its fix, if two Sionnas have written over each other."""
    versions = installed_sionnas()
    if len({version.partition(".")[0] for version in versions.values()}) < 2:
        return None
    found = " and ".join(f"{name} {version}" for name, version in versions.items())
    newer = max(versions, key=lambda name: versions[name])
    return (
        f"{found} are both installed, and have overwritten each other's files. For Sionna 1.x, "
        f"{_FIX}. To get Sionna 2 back, run: {_UNINSTALL} && pip install "
        f"{newer}=={versions[newer]}"
    )


def import_phy() -> Any:
    """Return the module `sionna.phy`."""
    if fault := mixed_install():
        raise ImportError(fault)
    try:
        version = str(getattr(import_module("sionna"), "__version__", "of unknown version"))
    except ImportError as error:
        raise ImportError(
            f"vp_sionna needs Sionna 1.x, and importing Sionna failed ({error}); {_FIX}"
        ) from error
    if not version.startswith("1."):
        raise ImportError(
            f"found Sionna {version}, but vp_sionna's models need the TensorFlow line, 1.x (Sionna "
            f"2 is built on PyTorch); use the layers through vp.to_torch, or {_FIX}"
        )
    return import_module("sionna.phy")


def configured_precision() -> str:
    """Return `sionna.phy.config.precision`, but do not import Sionna for it."""
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    return getattr(config, "precision", "single")


def sionna_generator() -> "tf.random.Generator | None":
    """Return `sionna.phy.config.tf_rng`, but do not import Sionna for it."""
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    return getattr(config, "tf_rng", None)


QUIET_ENVIRONMENT = {
    "TF_CPP_MIN_LOG_LEVEL": "3",
    # oneDNN announces itself at any log level, and no op of ours uses it.
    "TF_ENABLE_ONEDNN_OPTS": "0",
    # The process that directs the workers must leave them the GPUs' memory.
    "TF_FORCE_GPU_ALLOW_GROWTH": "true",
    "KERAS_BACKEND": "tensorflow",
}


def forced_form() -> str | None:
    """Return the form, "cpu" or "gpu", that the environment sets for every device."""
    form = os.environ.get(FORM_VARIABLE)
    if form not in (None, "", "cpu", "gpu"):
        raise ValueError(f"{FORM_VARIABLE} must be one of 'cpu', 'gpu', got {form!r}")
    return form or None


def quiet_tensorflow() -> None:
    """Call before TensorFlow is imported."""
    for name, value in QUIET_ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def share_gpus() -> None:
    """By default TensorFlow takes all of a GPU's memory as soon as it runs anything."""
    import tensorflow as tf

    for gpu in tf.config.list_physical_devices("GPU"):
        with contextlib.suppress(RuntimeError, ValueError):  # It is too late once it has.
            tf.config.experimental.set_memory_growth(gpu, True)
        is_forced = os.environ.get("TF_FORCE_GPU_ALLOW_GROWTH") == "true"
        if not (is_forced or tf.config.experimental.get_memory_growth(gpu)):
            warnings.warn(
                f"TensorFlow may already hold all the memory of {gpu.name}; set the environment "
                "variable TF_FORCE_GPU_ALLOW_GROWTH=true before the program starts",
                stacklevel=2,
            )


def tensorflow_release() -> tuple[int, int]:
    """Return TensorFlow's major and minor version."""
    major, minor = import_module("tensorflow").__version__.split(".")[:2]
    return int(major), int(minor)


def own_version() -> str:
    """Return the version with a digest of the source, as installs from git can share a number."""
    files = sorted(Path(vp_sionna.__file__).parent.rglob("*.py"), key=lambda path: path.parts)
    digest = hashlib.sha256("".join(path.read_text("utf-8") for path in files).encode())
    return f"{vp_sionna.__version__}+{digest.hexdigest()[:8]}"


def computing_versions() -> dict[str, str]:
    """Return the versions of Python, this package, TensorFlow and Keras, or "none" if missing."""
    versions = {"Python": ".".join(platform.python_version_tuple()[:2]), "vp_sionna": own_version()}
    for name in "tensorflow", "keras":
        try:
            versions[name] = import_module(name).__version__
        except ImportError:
            versions[name] = "none"
    return versions


class _Placeholder:
    """Stands in Keras's registry until the class is imported and registers itself."""

    def __init__(self, name: str) -> None:
        self._name = name

    def from_config(self, config: dict[str, Any]) -> Any:
        return getattr(import_module("vp_sionna"), self._name).from_config(config)


def announce_to_keras(classes: list[str]) -> None:
    """Register the named `classes` as soon as Keras is imported, or now if it is."""

    def announce(keras: ModuleType) -> None:
        registry = keras.saving.get_custom_objects()
        for name in classes:
            registry.setdefault(f"vp_sionna>{name}", _Placeholder(name))

    wrapt.register_post_import_hook(announce, "keras")
