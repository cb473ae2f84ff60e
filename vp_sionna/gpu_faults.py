"""Names the cause when TensorFlow has found a GPU, but cannot load or compile its kernels.

We explain a failure and do not predict one, because other builds of TensorFlow have other kernels.
"""

import contextlib
import re
from collections.abc import Iterator

from vp_sionna import gpu_advice, gpu_setup
from vp_sionna.environment import tensorflow_release

_QUOTE = "\nTensorFlow says: "
_COMPILING = "libdevice|ptxas|JIT compilation failed"
# TensorFlow only logs that it could not load a kernel, and then launches an invalid handle.
_LOADING = (
    "CUDA_ERROR_(INVALID_HANDLE|INVALID_PTX|UNSUPPORTED_PTX_VERSION|NO_BINARY_FOR_GPU)"
    "|no kernel image is available|unsupported toolchain"
)
_NO_LIBDEVICE = "libdevice not found|libdevice is required .* not found|Can't find libdevice"
_NO_PTXAS = "suitable version of ptxas|No PTX compilation provider"
_OLD_PTXAS = "ptxas too old|ptxas does not support|Unsupported .version"
_COMPILER_PACKAGE = "nvidia-cuda-nvcc-cu12"
# Compute capabilities. From Hopper on, the driver must compile pip's kernels from PTX 8.5.
_PASCAL, _HOPPER, _BLACKWELL = (6, 0), (9, 0), (10, 0)


@contextlib.contextmanager
def naming_cuda_faults() -> Iterator[None]:
    """Turn TensorFlow's error into an `OSError` if it comes from the machine's set-up."""
    import tensorflow as tf

    try:
        yield
    except tf.errors.OpError as error:
        if cause := why_cuda_failed(error.message):
            raise OSError(cause) from error
        raise


def why_cuda_failed(message: str) -> str | None:
    """Return the cause and the fix, and then `message` from the line that shows the fault."""
    message = message.rpartition(_QUOTE)[2]  # It may have been explained before.
    for pattern, explain in (_COMPILING, _why_compiling_failed), (_LOADING, _why_loading_failed):
        found = re.search(f"^.*({pattern})", message, re.MULTILINE)
        if found and (cause := explain(message)):
            return cause + _QUOTE + message[found.start() :].strip()
    return None


def _why_compiling_failed(message: str) -> str:
    other_cuda = "set XLA_FLAGS=--xla_gpu_cuda_data_dir=FOLDER to a CUDA toolkit"
    supply = f"{gpu_advice.how_to_install_cuda()}, or {other_cuda}"
    if re.search(_OLD_PTXAS, message):
        return (
            "CUDA's assembler ptxas is too old for this GPU or this TensorFlow; run: pip install "
            f"--upgrade {_COMPILER_PACKAGE}, or {other_cuda} that is newer"
        )
    if re.search(_NO_LIBDEVICE, message):
        return f"TensorFlow cannot find CUDA's libdevice, which it needs even without XLA; {supply}"
    if re.search(_NO_PTXAS, message):
        return f"TensorFlow finds no version of CUDA's assembler ptxas that it can use; {supply}"
    # This error has no details, so only the list of packages can show that files are missing.
    if "JIT compilation" in message and _COMPILER_PACKAGE in gpu_advice.missing_cuda_packages():
        return (
            f"TensorFlow could not compile a kernel, and {_COMPILER_PACKAGE}, which has libdevice "
            f"and ptxas, is not installed; {supply}"
        )
    return f"CUDA's compiler failed; {gpu_advice.SHOW_LOG}"


def _why_loading_failed(_: str) -> str | None:
    import tensorflow as tf

    for gpu in tf.config.get_visible_devices("GPU"):
        details = tf.config.experimental.get_device_details(gpu)
        capability = details.get("compute_capability")
        if capability and (cause := _why_kernels_do_not_fit(capability)):
            return f"TensorFlow cannot load its kernels on {details['device_name']}, as {cause}"
    return None


def _why_kernels_do_not_fit(capability: tuple[int, int]) -> str | None:
    if capability < _PASCAL:
        return "they need compute capability 6.0; set CUDA_VISIBLE_DEVICES=-1 to use the CPU"
    if capability >= _BLACKWELL and tensorflow_release() < (2, 21):
        return (
            "those of TensorFlow 2.20 and earlier do not run on a card this new, but those of "
            f"2.22 do; {gpu_advice.how_to_install_cuda()}"
        )
    if capability >= _HOPPER and (cuda := gpu_setup.cuda_of_driver()) and cuda < (12, 5):
        return (
            f"this card needs a driver for CUDA 12.5, and yours is for {cuda[0]}.{cuda[1]}; "
            f"{gpu_advice.how_to_update_driver(555)}"
        )
    return None
