"""Runs a sweep's tasks in this process."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from vp_sionna.sweeping.pool import Task, default_device, run_task

# Batches side by side use the cores better than TensorFlow's threads within one small op do, and
# a second one per core runs while the first waits for those threads.
MAX_THREADS = 4


class LocalPool:
    """A few threads on one device, which also leave the caller free to save and to be stopped."""

    def __init__(self) -> None:
        self.device = default_device()
        self._num_threads = 2 if "GPU" in self.device else min(2 * usable_cores(), MAX_THREADS)
        self._threads = ThreadPoolExecutor(self._num_threads, "vp-sionna")

    def __str__(self) -> str:
        return self.device

    def start(self, samplers: list[Any]) -> None:
        self._samplers = samplers

    def capacity(self) -> int:
        return 2 * self._num_threads

    def submit(self, task: Task) -> Future:
        return self._threads.submit(run_task, self._samplers, self.device, task)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
