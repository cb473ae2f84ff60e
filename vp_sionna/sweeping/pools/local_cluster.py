"""Dask workers on this machine, one per GPU."""

import asyncio
import logging
import os
import threading
from typing import Any

import distributed

from vp_sionna.environment import QUIET_ENVIRONMENT
from vp_sionna.gpu_setup import has_plugin_gpu
from vp_sionna.sweeping.pools import WorkersFailed, usable_cores
from vp_sionna.sweeping.pools.main_guard import START_FAILED, WORKER_MARK

_LOOPBACK = "127.0.0.1"
_POLL_SECONDS = 0.005
_spawning = threading.Lock()


def local_cluster(num_workers: int) -> Any:
    """Start a scheduler and one-thread workers that listen on the loopback address only."""
    listen = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    options = {**listen, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    workers = {
        number: {"cls": _Nanny, "options": {**options, "env": {**environment, WORKER_MARK: "1"}}}
        for number, environment in enumerate(worker_environments(num_workers, _gpu_ids()))
    }
    scheduler = {"cls": distributed.Scheduler, "options": {**listen, "port": 0}}
    try:
        return distributed.SpecCluster(workers, scheduler, silence_logs=logging.ERROR)
    except RuntimeError as error:
        if isinstance(error.__cause__, WorkersFailed):
            raise WorkersFailed(*error.__cause__.args) from None
        raise


def worker_environments(num_workers: int, gpu_ids: list[str]) -> list[dict[str, str]]:
    """Return each worker's environment: a GPU of its own where there are GPUs."""
    if gpu_ids and num_workers > len(gpu_ids):
        raise ValueError(
            f"{num_workers} workers would share {len(gpu_ids)} GPUs; use at most {len(gpu_ids)}"
        )
    shared = {name: os.environ.get(name, value) for name, value in QUIET_ENVIRONMENT.items()}
    if gpu_ids:
        return [{**shared, "CUDA_VISIBLE_DEVICES": gpu} for gpu in gpu_ids[:num_workers]]
    threads = str(max(usable_cores() // num_workers, 1))
    shared |= {"CUDA_VISIBLE_DEVICES": "", "TF_NUM_INTRAOP_THREADS": threads}
    return [shared] * num_workers


class _Nanny(distributed.Nanny):
    """Starts its worker with its environment already set.

    Dask sets it only after the new process has imported the user's script, by when TensorFlow may
    have taken every GPU. A process inherits ours, so the workers take turns at changing that.
    """

    async def instantiate(self) -> Any:
        while not _spawning.acquire(blocking=False):
            await asyncio.sleep(_POLL_SECONDS)
        before = {name: os.environ.get(name) for name in self.env}
        try:
            self.pre_spawn_env.update(self.env)
            starting = asyncio.ensure_future(super().instantiate())
            await asyncio.sleep(0)
            while not (starting.done() or (self.process and self.process.pid)):
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            for name, value in before.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
            _spawning.release()
        status = await starting
        if status != distributed.Status.running:
            raise WorkersFailed(START_FAILED)
        return status


def _gpu_ids() -> list[str]:
    """Return the GPUs that this process may use, as CUDA_VISIBLE_DEVICES would name them."""
    import tensorflow as tf

    if has_plugin_gpu():
        return []
    numbers = [int(gpu.name.rpartition(":")[2]) for gpu in tf.config.get_visible_devices("GPU")]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [visible.split(",")[number] if visible else str(number) for number in numbers]
