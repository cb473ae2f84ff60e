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
    break_even_work: float
    """The `costs.work_per_draw`, summed over draws, that repays a `costs.program_size` of 1."""


# A batch is sized for a CPU's cache. Batches side by side use the cores better than TensorFlow's
# threads within one small op do. The break-even is measured by benchmarks/compile_rule.py.
CPU = Device(
    "cpu",
    most_threads=4,
    most_batches=1,
    sub_batch_bytes=2**29,
    weighing_bytes=2**25,
    break_even_work=3e9,
)
# A GPU outruns the host's launches below about 130,000 vectors at 4x4. The second thread prepares
# a sub-batch while the first waits. The break-even is arithmetic, from docs/performance.md.
GPU = Device(
    "gpu",
    most_threads=2,
    most_batches=16,
    sub_batch_bytes=3 * 2**29,
    weighing_bytes=2**30,
    break_even_work=6e11,
)


def device_kind(name: str) -> Device:
    """Return the kind of the device with TensorFlow's `name`, unless VP_SIONNA_FORM forces one."""
    form = forced_form()
    if form == "gpu" or (form is None and "GPU" in name):
        return GPU
    return CPU
