"""The work of a sweep, in a form that can be sent to a worker process."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.layers.precoder import Precoder
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.model_sampler import ModelRunner
from vp_sionna.sampling.precoder_sampler import PrecoderRunner
from vp_sionna.sampling.sampler import Runner
from vp_sionna.sweeping.schedule import Task


@dataclasses.dataclass
class PrecoderJob:
    """Precoders that share one link and its draws."""

    precoders: list[Precoder]
    link: Link
    estimator: str
    seed: int
    batch_size: int
    mode: str

    def make_runner(self, device: str) -> Runner:
        return PrecoderRunner(**vars(self), on_gpu="GPU" in device)

    def __getstate__(self) -> dict[str, Any]:
        # Keras would pickle by registered name, which a script's own precoder lacks on a worker.
        packed = [(type(p), p.get_config(), p.get_weights()) for p in self.precoders]
        return {**vars(self), "precoders": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, precoders=[])
        for kind, config, weights in state["precoders"]:
            self.precoders.append(kind.from_config(config))
            self.precoders[-1].set_weights(weights)


class ModelJob(NamedTuple):
    """An end-to-end model, which makes its own draws."""

    model: Callable
    level_name: str
    seed: int
    batch_size: int
    mode: str

    def make_runner(self, device: str) -> ModelRunner:
        return ModelRunner(*self)


Job = PrecoderJob | ModelJob


def default_device() -> str:
    """Where TensorFlow puts work now: a GPU if there is one, unless `tf.device` says otherwise."""
    return (
        tf.DeviceSpec.from_string(tf.add(tf.zeros([1]), 1).device).to_string().split("device:")[1]
    )


class Executor:
    """Runs tasks on this process's device. It keeps its runners, so each step is traced once."""

    def __init__(self, jobs: list[Job]) -> None:
        self.device = default_device()
        self.runners = [job.make_runner(self.device) for job in jobs]

    def run(self, task: Task) -> tuple[np.ndarray, float]:
        """The task's sums, and the seconds that they took."""
        started = time.perf_counter()
        with tf.device(self.device):
            sums = self.runners[task.job].run(task.start, task.stop, task.points)
        return sums, time.perf_counter() - started
