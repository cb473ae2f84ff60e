"""Runs a sweep's tasks in this process."""

import os
from concurrent.futures import Future, ThreadPoolExecutor

from vp_sionna.sweeping.jobs import Executor, Job, default_device
from vp_sionna.sweeping.schedule import Task

# Batches side by side use the cores better than TensorFlow's threads within one small op do.
_MAX_THREADS = 4


class LocalPool:
    """A few threads on one device, which also leave the caller free to save and to be stopped."""

    def __init__(self) -> None:
        self.devices = [default_device()]
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        self._num_threads = 2 if "GPU" in self.devices[0] else min(cores, _MAX_THREADS)
        self._threads = ThreadPoolExecutor(self._num_threads, "vp-sionna")

    def start(self, jobs: list[Job]) -> None:
        self._executor = Executor(jobs)

    def capacity(self) -> int:
        return 2 * self._num_threads

    def submit(self, task: Task) -> Future:
        return self._threads.submit(self._executor.run, task)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
