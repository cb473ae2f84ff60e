"""Says which GPUs we can use, and why one stays unused, which TensorFlow's quiet log would hide."""

import contextlib
import ctypes
import os
import shutil
import subprocess
from collections.abc import Iterator

from vp_sionna import gpu_advice
from vp_sionna.environment import tensorflow_release

_DRIVER_SECONDS = 10


def has_plugin_gpu() -> bool:
    """Return whether the GPU comes from a plug-in such as Apple's Metal, and so has no XLA."""
    import tensorflow as tf

    return not tf.test.is_built_with_gpu_support() and bool(tf.config.get_visible_devices("GPU"))


@contextlib.contextmanager
def avoiding_plugin_gpu() -> Iterator[None]:
    """Keep ops and variables off a plug-in's GPU."""
    import tensorflow as tf

    with tf.device("CPU:0") if has_plugin_gpu() else contextlib.nullcontext():
        yield


def is_cpu_expected() -> bool:
    """Return whether the user has asked for the CPU, or has a GPU that no install would help."""
    return _are_gpus_hidden() or has_plugin_gpu()


def why_gpu_is_unused() -> str | None:
    """Return the cause and the fix, if the machine has a GPU and we cannot use it."""
    import tensorflow as tf

    if has_plugin_gpu():
        return "TensorFlow's GPU comes from a plug-in such as Metal, and vp_sionna needs CUDA"
    if tf.config.list_physical_devices("GPU"):
        return None
    answer, *other_lines = _ask_nvidia_smi().split("\n")
    if not answer or answer.startswith("No devices"):
        return None
    if not answer.startswith("GPU "):
        return (
            f"NVIDIA's driver does not work (nvidia-smi says: {answer}); reboot, or "
            f"{gpu_advice.how_to_update_driver(555)}"
        )
    num_gpus = 1 + sum(line.startswith("GPU ") for line in other_lines)
    cause = _why_cuda_is_not_loaded(num_gpus)
    return f"TensorFlow cannot use {answer.partition(' (UUID')[0]}, as {cause}"


def cuda_of_driver() -> tuple[int, int] | None:
    """Return the newest CUDA that the driver supports.

    Unlike the driver's own number, this allows for NVIDIA's forward-compatibility packages.
    """
    version = ctypes.c_int()
    with contextlib.suppress(OSError):
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    return (version.value // 1000, version.value % 1000 // 10) if version.value else None


def _why_cuda_is_not_loaded(num_gpus: int) -> str:
    import tensorflow as tf

    install = gpu_advice.how_to_install_cuda()
    if not tf.test.is_built_with_cuda():
        return gpu_advice.why_platform_lacks_cuda() or (
            f"this TensorFlow was built without CUDA and must be uninstalled; {install}"
        )
    if _are_gpus_hidden():
        return "CUDA_VISIBLE_DEVICES hides it; unset that variable to use it"
    first_chosen = os.environ.get("CUDA_VISIBLE_DEVICES", "0").partition(",")[0].strip()
    if first_chosen.isdecimal() and int(first_chosen) >= num_gpus:
        return f"CUDA_VISIBLE_DEVICES names GPU {first_chosen}; choose a number below {num_gpus}"
    if (cuda := cuda_of_driver()) and cuda < (12, 0):
        return f"the driver is too old for CUDA 12; {gpu_advice.how_to_update_driver(525)}"
    if missing := gpu_advice.missing_cuda_packages():
        return f"CUDA's libraries are missing ({', '.join(missing[:3])}); {install}"
    if tensorflow_release() == (2, 21):
        return (
            f"TensorFlow 2.21 cannot find the cuSOLVER that pip installs, but 2.22 can; {install}"
        )
    return (
        "CUDA did not load. Another CUDA on LD_LIBRARY_PATH may come first, or "
        f"CUDA_VISIBLE_DEVICES may name no GPU; {gpu_advice.SHOW_LOG}"
    )


def _ask_nvidia_smi() -> str:
    """Return its list of GPUs, or its complaint."""
    if not (tool := shutil.which("nvidia-smi")):
        return ""
    try:
        listing = subprocess.run(
            [tool, "--list-gpus"], capture_output=True, text=True, timeout=_DRIVER_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    return (listing.stdout + listing.stderr).strip()


def _are_gpus_hidden() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")
