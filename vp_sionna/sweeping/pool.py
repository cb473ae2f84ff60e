"""What the schedule asks of those who do the work. Free of TensorFlow until a task runs."""

import time
from typing import Any, NamedTuple, Protocol

import numpy as np

from vp_sionna.sampling.points import SamplePoint


class Task(NamedTuple):
    """The draws from `start` up to `stop`, for some points of one sampler."""

    sampler: int
    start: int
    stop: int
    points: list[SamplePoint]


class Outcome(NamedTuple):
    """A task's sums by name, each [batches, points], and the time that they took."""

    sums: dict[str, np.ndarray]
    seconds: float


class Pool(Protocol):
    """Runs tasks, in this process or elsewhere."""

    device: str

    def start(self, samplers: list[Any]) -> None: ...

    def capacity(self) -> int:
        """How many tasks should be under way."""

    def submit(self, task: Task) -> Any:
        """A future of the task's `Outcome`."""

    def close(self) -> None: ...


class WorkersFailed(RuntimeError):
    """A cluster could not finish a sweep."""


def default_device() -> str:
    """Where TensorFlow puts work now: a GPU if there is one, unless `tf.device` says otherwise."""
    import tensorflow as tf

    return tf.add(tf.zeros([1]), 1).device.rpartition("device:")[2]


def run_task(samplers: list[Any], device: str, task: Task) -> Outcome:
    import tensorflow as tf

    started = time.perf_counter()
    with tf.device(device):
        sums = samplers[task.sampler].sample(task.start, task.stop, task.points)
    return Outcome(sums, time.perf_counter() - started)
