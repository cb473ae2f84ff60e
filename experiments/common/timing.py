"""Timing on a machine whose speed drifts: rivals take turns, and medians are compared."""

import gc
import os
import platform
import time
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf


class Compiled(NamedTuple):
    """A traced call on fixed inputs."""

    call: Callable[[], Any]
    num_vectors: int
    compile_seconds: float


def seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def compiled(function: Callable, s: tf.Tensor, h: tf.Tensor, mode: str) -> Compiled:
    """Trace `function(s, h)` and run it once."""
    gc.freeze()  # Else the collector's walks over all earlier graphs count as compile time.
    started = time.perf_counter()
    traced = tf.function(function, jit_compile=mode == "xla").get_concrete_function(s, h)

    def call() -> None:
        traced(s, h)
        tf.test.experimental.sync_devices()  # A GPU returns before it has finished.

    call()
    return Compiled(call, int(np.prod(s.shape[:-1])), time.perf_counter() - started)


def race(rivals: dict[Hashable, Compiled], rounds: int) -> dict[Hashable, float]:
    """The median nanoseconds per vector of each rival."""
    times: dict[Hashable, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, rival in rivals.items():
            rival.call()  # Refill the cache that the previous rival emptied.
            times[name] += [seconds(rival.call) for _ in range(2)]
    return {name: 1e9 * np.median(times[name]) / rivals[name].num_vectors for name in rivals}


def on_gpu() -> bool:
    return bool(tf.config.list_logical_devices("GPU"))


def hardware() -> str:
    """The device that the benchmarks run on."""
    if on_gpu():
        gpu = tf.config.list_physical_devices("GPU")[0]
        return f"GPU: {tf.config.experimental.get_device_details(gpu).get('device_name')}"
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return f"CPU: {names[0] if names else platform.processor()}, {os.cpu_count()} cores"
