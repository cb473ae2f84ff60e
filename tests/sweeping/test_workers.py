"""A real scheduler and worker processes, all on 127.0.0.1."""

import os
import signal
import threading
import time

import distributed
import pytest

import vp_sionna as vp
from tests.helpers import small_sweep
from vp_sionna.sweeping import dask_pool

LONG = {
    "precoders": ["fse", "thp"],
    "snr_db": [0, 12, 24, 30],
    "rel_error": 0.02,
    "max_vectors": 500_000,
}


@pytest.fixture(scope="module")
def client():
    with (
        dask_pool.local_cluster(2) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_everything_listens_on_the_loopback_address(client):
    import psutil

    processes = [psutil.Process(pid) for pid in [os.getpid(), *client.run(os.getpid).values()]]
    sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_counts_do_not_depend_on_the_workers(client):
    class Unperturbed(vp.Precoder):
        def search(self, lower, symbols):
            return vp.SearchResult(0 * symbols, 0 * symbols[:1], 0)

    curves = {"fse": "fse", "own": Unperturbed(), "model": vp.DownlinkModel(vp.THPPrecoder(), 2, 2)}
    expected = small_sweep(curves, rel_error=0.05)
    assert small_sweep(curves, rel_error=0.05, client=client.scheduler.address) == expected
    assert small_sweep(curves, rel_error=0.05, workers=1) == expected


def test_each_worker_traces_once(client):
    def count_traces(dask_worker):
        from vp_sionna.sampling import step_cache

        dask_worker.traces, trace = [], step_cache._trace
        step_cache._trace = lambda *args: dask_worker.traces.append(1) or trace(*args)

    client.run(count_traces)
    small_sweep("thp", range(0, 30, 3), num_antennas=3, max_vectors=40_000, client=client)
    traces = client.run(lambda dask_worker: len(dask_worker.traces))
    assert max(traces.values()) == 3  # the draws, the factors and the precoder


def test_a_killed_worker_loses_and_repeats_nothing(client, tmp_path):
    out, victim, seen = tmp_path / "ber.csv", min(client.run(os.getpid).values()), []

    def kill_mid_run():
        while not out.exists():
            time.sleep(0.01)
        time.sleep(0.5)
        os.kill(victim, signal.SIGKILL)
        seen.extend(row.stop for row in vp.Results.load(out).rows)

    threading.Thread(target=kill_mid_run, daemon=True).start()
    assert small_sweep(**LONG, client=client, out=out) == small_sweep(**LONG)
    assert "unfinished" in seen


def test_each_worker_gets_its_own_gpu():
    environments = dask_pool.worker_environments(2, ["3", "5", "6"])
    assert [environment["CUDA_VISIBLE_DEVICES"] for environment in environments] == ["3", "5"]
    with pytest.raises(ValueError, match="use at most 1"):
        dask_pool.worker_environments(2, ["0"])
