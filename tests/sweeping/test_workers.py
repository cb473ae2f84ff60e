"""A real scheduler and worker processes, all on 127.0.0.1."""

import os
import signal
import subprocess
import sys
import threading
import time

import dask
import distributed
import keras
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep
from vp_sionna.cli.main import main
from vp_sionna.sweeping.pools import dask_pool, local_cluster

pytestmark = pytest.mark.system

LONG = {
    "precoders": ["fse", "thp"],
    "snr_db": [0, 12, 24, 30],
    "rel_error": 0.02,
    "max_vectors": 500_000,
}


@pytest.fixture(scope="module")
def client():
    with (
        local_cluster.local_cluster(2) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_everything_listens_on_the_loopback_address(client):
    import psutil

    processes = [psutil.Process(pid) for pid in [os.getpid(), *client.run(os.getpid).values()]]
    sockets = [s for p in processes for s in p.net_connections() if s.status == "LISTEN"]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_imperfect_csi_gives_the_same_counts_on_workers(client):
    network = keras.Sequential([keras.Input([2, 2]), keras.layers.Dense(2)])

    def csi(h, rng):
        error = network(rng.normal(tf.shape(h)))
        return h + 0.1 * tf.complex(error, -error)

    options = {"feedback_bits": [4, 8], "csi_correlation": 0.99, "csi": csi, "max_vectors": 2000}
    expected = small_sweep("thp:csi_error_variance=auto", **options)
    assert small_sweep("thp:csi_error_variance=auto", client=client, **options) == expected


def test_counts_do_not_depend_on_the_workers(client):
    class Unperturbed(vp.Precoder):
        def search(self, lower, symbols):
            return vp.SearchResult(0 * symbols, 0 * symbols[:1], 0)

    curves = {"fse": "fse", "own": Unperturbed(), "model": vp.DownlinkModel(Unperturbed(), 2, 2)}
    curves["random"] = vp.FunctionPrecoder(
        lambda lower, symbols, tau, rng: rng.random(symbols.shape).round() * (symbols < -limit)
    )
    limit = 0.5
    expected = small_sweep(curves, rel_error=0.05)
    assert small_sweep(curves, rel_error=0.05, client=client.scheduler.address) == expected


def test_a_grid_of_random_groups_with_its_rates_does_not_depend_on_the_workers(client):
    channels = vp.load_channels(reference.link(5, 3)[1], "batch,user,antenna")
    options = {"channels": channels, "num_users": [1, 2], "zeta_db": [10, 20], "rate": True}
    assert small_sweep("thp", 6, client=client, **options) == small_sweep("thp", 6, **options)


def test_weighted_sums_do_not_depend_on_the_workers(client):
    options = {"sampling": "importance", "batch_size": 5000, "rel_error": 0.03}
    assert small_sweep("thp", 40, client=client, **options) == small_sweep("thp", 40, **options)


def test_each_worker_traces_once(client):
    def count_traces(dask_worker):
        from vp_sionna.backend import graphs

        graphs.shared_graphs.clear()  # Earlier tests have left their steps there.
        dask_worker.traces, trace = [], graphs._trace
        graphs._trace = lambda *args: dask_worker.traces.append(1) or trace(*args)

    client.run(count_traces)
    small_sweep("thp", range(0, 30, 3), num_antennas=3, max_vectors=40_000, client=client)
    traces = client.run(lambda dask_worker: len(dask_worker.traces))
    assert max(traces.values()) == 4  # the draws, the factors, the precoder and the scoring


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
    environments = local_cluster.worker_environments(2, ["3", "5", "6"])
    assert [environment["CUDA_VISIBLE_DEVICES"] for environment in environments] == ["3", "5"]
    with pytest.raises(ValueError, match="use at most 1"):
        local_cluster.worker_environments(2, ["0"])


SCRIPT = """
import os
import tensorflow as tf
from sionna import phy
import vp_sionna as vp
from vp_sionna.sweeping.pools import local_cluster

tf.zeros([1])
with open(f"gpus-{os.getpid()}", "w") as file:
    file.write(os.environ.get("CUDA_VISIBLE_DEVICES", "all"))

def link(batch_size, no):
    bits = phy.mapping.BinarySource()([batch_size, 4])
    return bits, 1 - bits if bits.dtype == tf.float64 else bits

if __name__ == "__main__":
    phy.config.precision = "double"
    local_cluster._gpu_ids = lambda: ["3", "5"]
    (row,) = vp.sweep(link, 0, workers=2, max_vectors=100).rows
    print(row.ber, os.environ.get("CUDA_VISIBLE_DEVICES"))
"""


def test_a_worker_has_its_gpu_before_it_imports_the_script_and_sionna_s_precision(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {k: v for k, v in os.environ.items() if k != "CUDA_VISIBLE_DEVICES"}
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, env=environment)
    assert sorted(path.read_text() for path in tmp_path.glob("gpus-*")) == ["3", "5", "all"]
    assert printed.split() == [b"1.0", b"None"]


def test_a_setting_that_would_not_reach_the_workers_is_noticed(client):
    class Tilted(vp.THPPrecoder):
        tilt = 0.0

        def search(self, lower, symbols):
            return super().search(lower, symbols + self.tilt)

    precoder = Tilted()
    precoder.tilt = 0.5
    with pytest.raises(ValueError, match="computes something else on a worker"):
        small_sweep(precoder, client=client)


def test_other_versions_are_named_at_the_start(client, monkeypatch):
    def pretend(version):
        import tensorflow

        tensorflow.__version__ = version

    client.run(pretend, "1.0")
    with pytest.raises(ValueError, match="the worker tcp://127.0.0.1.* has tensorflow 1.0"):
        small_sweep(client=client)
    client.run(pretend, tf.__version__)
    monkeypatch.setitem(sys.modules, "vp_sionna", None)  # The scheduler lives in this process.
    with pytest.raises(ValueError, match="the scheduler has no vp_sionna"):
        dask_pool.DaskPool(None, client)


def test_a_task_that_kills_its_workers_ends_in_a_message_with_the_counts_saved(tmp_path, capsys):
    def die_late(dask_worker):
        from vp_sionna.sweeping.pools import dask_worker as ours

        run = ours.run_task
        ours.run_task = lambda *args: os._exit(1) if args[-1].start > 5000 else run(*args)

    words = ["sweep", "--users", "2", "--precoder", "thp", "--snr", "40", "--mode", "graph"]
    words += ["--batch-size", "500", "--out", str(tmp_path / "ber.csv")]
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster.local_cluster(1) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.run(die_late)
        assert main([*words, "--scheduler", cluster.scheduler_address]) == 3
    assert "as they died" in capsys.readouterr().err
    assert vp.Results.load(tmp_path / "ber.csv").rows[0].vectors > 0


def test_a_scheduler_that_goes_away_ends_in_a_message(tmp_path):
    out = tmp_path / "ber.csv"
    with local_cluster.local_cluster(1) as cluster:

        def close_mid_run():
            while not out.exists():
                time.sleep(0.01)
            cluster.sync(cluster.scheduler.close)

        threading.Thread(target=close_mid_run, daemon=True).start()
        with pytest.raises(RuntimeError, match="scheduler was lost.*counts so far"):
            small_sweep("thp", 40, client=cluster.scheduler_address, out=out)
    assert vp.Results.load(out).rows[0].stop == "unfinished"


def test_an_adaptive_cluster_replaces_a_retired_worker_and_the_counts_stay(monkeypatch):
    def submit_and_retire(pool, task):
        futures.append(submit(pool, task))
        if len(futures) == 2:
            cluster.sync(first.close_gracefully)  # As at the end of its lifetime.
        return futures[-1]

    futures, submit = [], dask_pool.DaskPool.submit
    monkeypatch.setattr(dask_pool.DaskPool, "submit", submit_and_retire)
    options = {"rel_error": 0, "max_vectors": 20_000}
    listen = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        distributed.LocalCluster(n_workers=1, processes=False, **listen) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        (first,) = cluster.workers.values()
        cluster.adapt(minimum=1, maximum=1, interval="50ms")
        assert small_sweep("zf", 0, client=client, **options) == small_sweep("zf", 0, **options)
        assert list(client.nthreads()) not in ([], [first.address])


def test_the_directing_process_leaves_the_gpus_memory_to_its_workers(client, monkeypatch):
    gpu, growing = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU"), {}
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH")
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: [gpu])
    monkeypatch.setattr(tf.config.experimental, "set_memory_growth", growing.__setitem__)
    monkeypatch.setattr(tf.config.experimental, "get_memory_growth", growing.get)
    small_sweep("zf", 0, client=client)
    assert growing == {gpu: True}
