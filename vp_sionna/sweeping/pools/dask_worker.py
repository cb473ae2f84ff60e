"""The part of a sweep that lives on Dask workers. The scheduler imports it too."""

import contextlib
import ctypes
import threading
from typing import Any

import cloudpickle
import distributed

from vp_sionna.environment import computing_versions
from vp_sionna.sweeping.pools import Outcome, Task, default_device, on_device, run_task

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class SamplersPlugin(distributed.WorkerPlugin):
    """Holds a sweep's samplers. They are unpacked and traced by the first task."""

    def __init__(self, packed: bytes, versions: dict[str, str]) -> None:
        self._packed, self._versions = packed, versions

    def setup(self, worker: Any) -> None:
        self._address, self._lock = worker.address, threading.Lock()
        self._unpacked: tuple[list[Any], str] | None = None
        _reuse_freed_memory()

    def run(self, task: Task) -> Outcome:
        with self._lock:
            if self._unpacked is None:
                # A worker may have joined since the sweep checked them all.
                check_versions(f"the worker {self._address}", computing_versions(), self._versions)
                with on_device(device := default_device()):
                    self._unpacked = cloudpickle.loads(self._packed), device
        return run_task(*self._unpacked, task)


def run_on_worker(plugin_name: str, packed_task: bytes) -> Outcome:
    plugin: Any = distributed.get_worker().plugins[plugin_name]
    return plugin.run(cloudpickle.loads(packed_task))


def _reuse_freed_memory() -> None:
    """Dask has glibc give back every freed buffer, so each step would fault its pages in anew."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # Another C library.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**27)


def check_versions(who: str, theirs: dict[str, str], ours: dict[str, str]) -> None:
    """Raise if any of `theirs` is not ours."""
    for name, version in theirs.items():
        if version != ours[name]:
            found = f"no {name}" if version == "none" else f"{name} {version}"
            raise ValueError(
                f"{who} has {found}, but this process has {ours[name]}; install the same version "
                "there and start it again"
            )
