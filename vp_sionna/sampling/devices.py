"""All that a sweep decides differently on a CPU and on a GPU."""

from typing import NamedTuple

from vp_sionna.environment import forced_form


class Device(NamedTuple):
    """A kind of device. The threads together hold at most 3 GiB."""

    form: str
    most_threads: int
    """The sub-batches that are computed side by side."""
    most_batches: int
    """The batches in the largest sub-batch."""
    sub_batch_bytes: int
    weighing_bytes: int
    """The memory for the draws whose importance weights are computed at once."""
    compile_seconds: float
    """The time to compile a `costs.program_size` of 1."""
    work_seconds: float
    """The time that compiling saves on a `costs.work_per_draw` of 1."""
    launch_seconds: float = 0.0
    """The host's time to launch a kernel. Meanwhile the device works on earlier ones."""
    wait_seconds: float = 0.0
    """The time that both lose whenever the host needs a value from the device."""


# A batch is sized for a CPU's cache. Batches side by side use the cores better than TensorFlow's
# threads within one small op do. The times are tested by benchmarks/compile_rule.py.
CPU = Device(
    "cpu",
    most_threads=4,
    most_batches=1,
    sub_batch_bytes=2**29,
    weighing_bytes=2**25,
    compile_seconds=3.0,
    work_seconds=1e-9,
)
# One thread keeps a GPU busy, as it launches kernels without waiting for them. The times are
# assumed, for a card that moves 1 TB/s, and docs/performance.md gives the arithmetic.
GPU = Device(
    "gpu",
    most_threads=1,
    most_batches=64,
    sub_batch_bytes=3 * 2**30,
    weighing_bytes=2**30,
    compile_seconds=9.0,
    work_seconds=1.8e-11,
    launch_seconds=1e-5,
    wait_seconds=3e-5,
)


def device_kind(name: str) -> Device:
    """Return the kind of the device with TensorFlow's `name`, unless VP_SIONNA_FORM forces one."""
    form = forced_form()
    if form == "gpu" or (form is None and "GPU" in name):
        return GPU
    return CPU
