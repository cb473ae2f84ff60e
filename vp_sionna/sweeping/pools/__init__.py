"""Those who do a sweep's work: this process, or Dask. Free of TensorFlow until a task runs."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from vp_sionna.gpu_faults import naming_cuda_faults
from vp_sionna.gpu_setup import avoiding_plugin_gpu
from vp_sionna.sampling import SamplePoint
from vp_sionna.sampling.devices import device_kind
from vp_sionna.sampling.sizing import Sizing

Item = TypeVar("Item")
Result = TypeVar("Result")

_gpu_turns: dict[str, contextlib.AbstractContextManager] = {}


class Task(NamedTuple):
    """The draws from `start` up to `stop`, for some points of one sampler."""

    sampler: int
    start: int
    stop: int
    points: list[SamplePoint]
    sizing: Sizing


class Outcome(NamedTuple):
    """A task's sums by name, each [batches, points], and the time that they took."""

    sums: dict[str, np.ndarray]
    seconds: float


class Pool(Protocol):
    """Runs tasks, in this process or elsewhere."""

    device: str

    def start(self, samplers: list[Any]) -> None: ...

    def capacity(self) -> int:
        """Return how many tasks should be under way."""

    def submit(self, task: Task) -> Any:
        """Start the task, and return a future of its `Outcome`."""

    def close(self) -> None: ...


class WorkersFailed(RuntimeError):
    """A cluster could not finish a sweep."""


def default_device() -> str:
    """Return the device that `tf.device` has chosen, or else a GPU if there is one."""
    import tensorflow as tf

    # This is also a worker's first op, and only the worker can tell why its GPU fails.
    with naming_cuda_faults(), avoiding_plugin_gpu():
        return tf.add(tf.zeros([1]), 1).device.rpartition("device:")[2]


@contextlib.contextmanager
def on_device(name: str) -> Iterator[None]:
    """Run TensorFlow on this device. All of a sweep's TensorFlow code runs within this.

    A GPU serves one thread at a time. Its eager ops pass their int32 arguments through one shared
    channel, so two threads would swap them, and get errors or wrong results.
    """
    import tensorflow as tf

    turn: contextlib.AbstractContextManager = contextlib.nullcontext()
    if "GPU" in name:
        turn = _gpu_turns.setdefault(name, threading.RLock())
    with turn, tf.device(name):
        yield


def run_task(samplers: list[Any], device: str, task: Task) -> Outcome:
    with on_device(device):
        started = time.perf_counter()
        sums = samplers[task.sampler].sample(task.start, task.stop, task.points, task.sizing)
    return Outcome(sums, time.perf_counter() - started)


class LocalPool:
    """Threads on one device, which also leave the caller free to save and to be stopped."""

    def __init__(self) -> None:
        self.device = default_device()
        self._num_threads = min(2 * usable_cores(), device_kind(self.device).most_threads)
        self._threads = ThreadPoolExecutor(self._num_threads, "vp-sionna")

    def __str__(self) -> str:
        return self.device

    def start(self, samplers: list[Any]) -> None:
        self._samplers = samplers

    def capacity(self) -> int:
        return 2 * self._num_threads

    def submit(self, task: Task) -> Future:
        return self._threads.submit(run_task, self._samplers, self.device, task)

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield `function` of each of `items` in turn, computed side by side on the device."""
        return self._threads.map(on_device(self.device)(function), items)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
