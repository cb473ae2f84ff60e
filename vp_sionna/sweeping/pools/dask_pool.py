"""Runs a sweep's tasks on Dask workers."""

import concurrent.futures
import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from vp_sionna.environment import computing_versions
from vp_sionna.sweeping.pools import Outcome, Task, WorkersFailed, default_device

try:
    import cloudpickle
    import distributed
except ImportError as error:
    raise ImportError(
        'workers need Dask; install the extra with: pip install ".[dask]" in the vp-sionna folder'
    ) from error

from vp_sionna.sweeping.pools.dask_worker import SamplersPlugin, check_versions, run_on_worker
from vp_sionna.sweeping.pools.local_cluster import local_cluster

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 2.0
_FIX = "The counts so far are in the results file, if there is one, and the same sweep goes on"


class DaskPool:
    """Local worker processes (`workers`), or a cluster (`client`: a Client or an address)."""

    def __init__(self, workers: int | None, client: Any) -> None:
        self._name = f"vp-sionna-{uuid.uuid4().hex}"
        self._capacity, self._counted_at = 2, -_RECOUNT_SECONDS
        self._versions = computing_versions()
        with contextlib.ExitStack() as resources:
            if workers is not None:
                cluster = resources.enter_context(local_cluster(workers))
                client = resources.enter_context(distributed.Client(cluster, set_as_default=False))
            elif isinstance(client, str):
                client = resources.enter_context(_connect(client))
            self._client = client
            with _naming_failures(client):
                client.wait_for_workers(1)  # A cluster's jobs may still be queued.
                self._check_cluster()
                self.device = client.submit(default_device, pure=False).result()
            self._resources = resources.pop_all()

    def __str__(self) -> str:
        return f"{len(self._client.nthreads())} Dask workers ({self.device})"

    def start(self, samplers: list[Any]) -> None:
        # As a plugin, they also reach workers that join or restart later.
        plugin = SamplersPlugin(cloudpickle.dumps(samplers), self._versions)
        with _naming_failures(self._client):
            self._client.register_plugin(plugin, name=self._name)
        self._resources.callback(self._forget_samplers)

    def capacity(self) -> int:
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            with _naming_failures(self._client):
                self._capacity = 2 * max(sum(self._client.nthreads().values()), 1)
            self._counted_at = time.monotonic()
        return self._capacity

    def submit(self, task: Task) -> "_Future":
        # Dask runs a lost task again, and the same draws give the same sums.
        with _naming_failures(self._client):
            future = self._client.submit(
                run_on_worker, self._name, cloudpickle.dumps(task), pure=False, priority=-task.start
            )
        return _Future(future)

    def close(self) -> None:
        self._resources.close()

    def _check_cluster(self) -> None:
        # First through Dask itself, as our own code cannot be sent to another Python.
        known = self._client.get_versions()
        hosts = {f"the worker {address}": found for address, found in known["workers"].items()}
        for who, found in {"the scheduler": known["scheduler"], **hosts}.items():
            python = ".".join(found["host"]["python"].split(".")[:2])
            check_versions(who, {"Python": python}, self._versions)
        on_scheduler = self._client.run_on_scheduler(_version_probe(), False)
        check_versions("the scheduler", on_scheduler, self._versions)
        for address, found in self._client.run(_version_probe(), True).items():
            check_versions(f"the worker {address}", found, self._versions)

    def _forget_samplers(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(OSError):  # The scheduler is gone, and they with it.
                self._client.unregister_worker_plugin(self._name)


class _Future:
    """A Dask future whose failures of the cluster are `WorkersFailed`."""

    def __init__(self, future: Any) -> None:
        self._future, self.done, self.exception = future, future.done, future.exception

    def result(self, timeout: float) -> Outcome:
        with _naming_failures(self._future.client):
            return self._future.result(timeout)


def _version_probe() -> Callable[[bool], Any]:
    """A nested function is pickled whole, so it runs where this package is missing."""

    async def probe(computes: bool) -> dict[str, str]:
        import asyncio

        try:
            import vp_sionna
        except ImportError:
            return {"vp_sionna": "none"}
        try:
            from vp_sionna.environment import computing_versions, own_version
        except ImportError:
            return {"vp_sionna": vp_sionna.__version__}
        return (
            await asyncio.to_thread(computing_versions)
            if computes
            else {"vp_sionna": own_version()}
        )

    return probe


@contextlib.contextmanager
def _naming_failures(client: Any) -> Iterator[None]:
    try:
        yield
    except distributed.KilledWorker as error:
        raise WorkersFailed(
            f"one task was running on {error.allowed_failures + 1} workers as they died, perhaps "
            "for lack of memory or at their time limit; see their logs, or try a smaller "
            f"--batch-size. {_FIX}"
        ) from error
    except Exception as error:
        lost = concurrent.futures.CancelledError, distributed.comm.CommClosedError, ConnectionError
        if not (isinstance(error, lost) or client is None or client.status != "running"):
            raise
        raise WorkersFailed(
            f"the Dask scheduler was lost or cancelled the work; start the cluster again. {_FIX}"
        ) from error


def _connect(address: str) -> Any:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, or check "
            "the address"
        ) from error
