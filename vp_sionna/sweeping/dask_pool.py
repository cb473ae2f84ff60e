"""Runs a sweep's tasks on Dask workers."""

import contextlib
import logging
import os
import threading
import time
import uuid
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.quiet import QUIET_ENVIRONMENT
from vp_sionna.sweeping.jobs import Executor, Job, default_device
from vp_sionna.sweeping.schedule import Task

try:
    import cloudpickle
    import distributed
except ImportError as error:
    raise ImportError(
        'workers need Dask; install the extra with: pip install ".[dask]" in the vp-sionna folder'
    ) from error

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 2.0


class DaskPool:
    """Local worker processes (`workers`), or a cluster (`client`: a Client or an address)."""

    def __init__(self, workers: int | None, client: Any) -> None:
        self._name = f"vp-sionna-{uuid.uuid4().hex}"
        self._capacity, self._counted_at = 2, -_RECOUNT_SECONDS
        with contextlib.ExitStack() as resources:
            if workers is not None:
                cluster = resources.enter_context(local_cluster(workers))
                client = resources.enter_context(distributed.Client(cluster, set_as_default=False))
            elif isinstance(client, str):
                client = resources.enter_context(_connect(client))
            self._client = client
            # This waits for a first worker, as on a cluster whose jobs are still queued.
            device = client.submit(default_device, pure=False).result()
            self.devices = [device] * max(len(client.nthreads()), 1)
            self._resources = resources.pop_all()

    def start(self, jobs: list[Job]) -> None:
        # As a plugin, the jobs also reach workers that join or restart later.
        self._client.register_plugin(_Jobs(cloudpickle.dumps(jobs)), name=self._name)
        self._resources.callback(self._forget_jobs)

    def capacity(self) -> int:
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._capacity = 2 * max(sum(self._client.nthreads().values()), 1)
            self._counted_at = time.monotonic()
        return self._capacity

    def submit(self, task: Task) -> Any:
        # Dask runs a lost task again, and the same draws give the same sums.
        return self._client.submit(_run, self._name, tuple(task), pure=False, priority=-task.start)

    def close(self) -> None:
        self._resources.close()

    def _forget_jobs(self) -> None:
        if self._client.status == "running":
            self._client.unregister_worker_plugin(self._name)


class _Jobs(distributed.WorkerPlugin):
    """Holds a sweep's jobs on a worker. They are unpacked and traced by the first task."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def setup(self, worker: Any) -> None:
        self._lock = threading.Lock()
        self._executor: Executor | None = None

    def executor(self) -> Executor:
        with self._lock:
            if self._executor is None:
                self._executor = Executor(cloudpickle.loads(self._packed))
            return self._executor


def _run(name: str, task: tuple) -> tuple[np.ndarray, float]:
    plugin: Any = distributed.get_worker().plugins[name]
    return plugin.executor().run(Task(*task))


def local_cluster(num_workers: int) -> Any:
    """A scheduler and one-thread workers that listen on the loopback address only."""
    listen = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    options = {**listen, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.ERROR}
    workers = {
        number: {"cls": distributed.Nanny, "options": {**options, "env": environment}}
        for number, environment in enumerate(worker_environments(num_workers, _gpu_ids()))
    }
    scheduler = {"cls": distributed.Scheduler, "options": {**listen, "port": 0}}
    return distributed.SpecCluster(workers, scheduler, silence_logs=logging.ERROR)


def worker_environments(num_workers: int, gpu_ids: list[str]) -> list[dict[str, str]]:
    """Each worker's environment: a GPU of its own where there are GPUs."""
    if gpu_ids and num_workers > len(gpu_ids):
        raise ValueError(
            f"{num_workers} workers would share {len(gpu_ids)} GPUs; use at most {len(gpu_ids)}"
        )
    shared = {name: os.environ.get(name, value) for name, value in QUIET_ENVIRONMENT.items()}
    if gpu_ids:
        return [{**shared, "CUDA_VISIBLE_DEVICES": gpu} for gpu in gpu_ids[:num_workers]]
    threads = str(max((os.cpu_count() or 1) // num_workers, 1))
    return [{**shared, "TF_NUM_INTRAOP_THREADS": threads} for _ in range(num_workers)]


def _gpu_ids() -> list[str]:
    count = len(tf.config.list_physical_devices("GPU"))
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[:count] if visible else [str(number) for number in range(count)]


def _connect(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, or check "
            "the address"
        ) from error
