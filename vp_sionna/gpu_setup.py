"""Says why TensorFlow cannot use a machine's NVIDIA GPU, which its quiet log would hide."""

import os
import re
import shutil
import subprocess
from importlib import metadata

_INSTALL = 'run: pip install ".[gpu]" in the vp-sionna folder'
_SHOW_LOG = "set TF_CPP_MIN_LOG_LEVEL=0 to see TensorFlow's own messages"
_DRIVER_SECONDS = 10


def why_gpu_is_unused() -> str | None:
    """Return the cause and the fix, if the machine has an NVIDIA GPU and TensorFlow finds none."""
    import tensorflow as tf

    if tf.config.list_physical_devices("GPU") or not (tool := shutil.which("nvidia-smi")):
        return None
    try:
        listing = subprocess.run(
            [tool, "--list-gpus"], capture_output=True, text=True, timeout=_DRIVER_SECONDS
        )
        answer = (listing.stdout + listing.stderr).strip().partition("\n")[0]
    except (OSError, subprocess.TimeoutExpired) as error:
        answer = str(error)
    if not answer or answer.startswith("No devices"):
        return None
    if not answer.startswith("GPU "):
        return f"NVIDIA's driver does not work (nvidia-smi says: {answer}); reinstall it or reboot"

    found = f"TensorFlow cannot use {answer.partition(' (UUID')[0]}"
    if are_gpus_hidden():
        return f"{found}, as CUDA_VISIBLE_DEVICES hides it; unset that variable to use it"
    if not tf.test.is_built_with_cuda():
        return (
            f"{found}, as this TensorFlow was built without CUDA; on Linux or WSL2, uninstall it "
            f"and {_INSTALL}"
        )
    if missing := _missing_cuda_packages():
        return f"{found}, as CUDA's libraries are missing ({', '.join(missing[:3])}); {_INSTALL}"
    return (
        f"{found} although CUDA's libraries are installed, so the driver may be too old for them, "
        f"or another CUDA on LD_LIBRARY_PATH may come first; {_SHOW_LOG}"
    )


def are_gpus_hidden() -> bool:
    """Return whether the user has asked for the CPU."""
    return os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")


def why_cuda_cannot_compile(message: str) -> str | None:
    """Return the cause and the fix if TensorFlow's `message` shows that nvcc is missing."""
    if not re.search("libdevice|ptxas|JIT compilation failed", message):
        return None
    return (
        "TensorFlow cannot find CUDA's compiler files (libdevice and ptxas), which some ops need "
        f"even without XLA; {_INSTALL}, or set XLA_FLAGS=--xla_gpu_cuda_data_dir=FOLDER to the "
        "CUDA folder that holds nvvm/libdevice"
    )


def _missing_cuda_packages() -> list[str]:
    """Return the packages of TensorFlow's extra "and-cuda" that are not installed."""
    try:
        requirements = metadata.requires("tensorflow") or []
    except metadata.PackageNotFoundError:  # It has another name, such as tf-nightly.
        return []
    names = [re.split(r"[^\w-]", line)[0] for line in requirements if "and-cuda" in line]
    return [name for name in names if not list(metadata.distributions(name=name))]
