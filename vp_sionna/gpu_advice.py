"""What a user can install to get CUDA, which depends on the platform and on PyTorch."""

import platform
import re
from importlib import metadata

from vp_sionna.environment import installed_sionnas

SHOW_LOG = "set TF_CPP_MIN_LOG_LEVEL=0 to see TensorFlow's own messages"
GPU_REQUIREMENT = "tensorflow[and-cuda]>=2.22,<3"


def why_platform_lacks_cuda() -> str | None:
    """Return the cause and the way out, if pip has no TensorFlow with CUDA for this platform."""
    system, machine = platform.system(), platform.machine()
    if system == "Windows":
        return "TensorFlow has no CUDA on native Windows; install vp-sionna in WSL2 to use the GPU"
    if system != "Linux":
        return "TensorFlow has CUDA only on Linux and in WSL2"
    if machine != "x86_64":
        return (
            f"pip's TensorFlow has no CUDA on {machine}; the GPU needs a TensorFlow that was built "
            "with CUDA for this machine"
        )
    return None


def how_to_install_cuda() -> str:
    """Return how to get TensorFlow with CUDA, without harm to Sionna 2 or PyTorch."""
    if why_platform_lacks_cuda():
        return "get TensorFlow and CUDA where you got this build, as pip has none for this platform"
    if any(name.startswith("nvidia-") for name in _required_by("torch")):
        return (
            "installing TensorFlow's CUDA libraries here could overwrite PyTorch's, so give "
            "TensorFlow the GPU in an environment of its own (see docs/sionna2.md)"
        )
    if any(not version.startswith("1.") for version in installed_sionnas().values()):
        return f'run: pip install "{GPU_REQUIREMENT}"'  # Our own extra would bring Sionna 1.x.
    return 'run: pip install ".[gpu]" in the vp-sionna folder'


def how_to_update_driver(release: int) -> str:
    """Return where to install the driver's `release`. WSL2 borrows the driver of Windows."""
    where = " in Windows, not inside WSL2" if "microsoft" in platform.release().lower() else ""
    return f"install NVIDIA's driver {release} or later{where}"


def missing_cuda_packages() -> list[str]:
    """Return the packages of TensorFlow's extra "and-cuda" that are not installed."""
    names = _required_by("tensorflow", extra="and-cuda")
    return [name for name in names if not list(metadata.distributions(name=name))]


def _required_by(package: str, extra: str = "") -> list[str]:
    try:
        requirements = metadata.requires(package) or []
    except metadata.PackageNotFoundError:  # It is absent, or has another name such as tf-nightly.
        return []
    return [re.split(r"[^\w-]", line)[0] for line in requirements if extra in line]
