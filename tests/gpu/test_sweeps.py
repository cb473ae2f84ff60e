"""Sweeps on a GPU give the CPU's counts. They are small enough for an emulator."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests.helpers import small_sweep, tallies
from vp_sionna.sampling.importance import sampler as importance

pytestmark = pytest.mark.gpu
SHORT = {"rel_error": 0, "max_vectors": 512, "batch_size": 32}
SEARCHES = {
    "fixed": ["zf", "mmse", "thp", "fse", "fse:mode=table", "fse:ordering=sorted"],
    "beams": ["qrdm", "qrdm:T=3,M=8"],
    "sphere": ["se:ordering=sorted", "se:T=3,max_nodes=12"],
    "reduced": ["se:reduction=lll"],
}


def on(device, *arguments, **options):
    with tf.device(device):
        return small_sweep(*arguments, **SHORT | options)


def assert_same_counts(on_gpu, on_cpu, rel=1e-3):
    assert tallies(on_gpu).keys() == tallies(on_cpu).keys()
    for ours, theirs in zip(on_gpu.rows, on_cpu.rows):
        assert theirs.ber > 0 and ours.tally == pytest.approx(theirs.tally, rel=rel)


def numpy_thp(lower, symbols, tau):
    u = symbols.copy()
    for k in range(u.shape[1]):
        u[:, k] += tau * np.rint(-np.sum(lower[:, k] * u, -1) / (tau * lower[:, k, k]))
    return np.rint((u - symbols) / tau)


class Dithered(vp.THPPrecoder):
    def search(self, lower, symbols, rng):
        return super().search(lower, symbols + rng.normal(tf.shape(symbols))).perturbation


@pytest.mark.parametrize("mode", ["graph", "xla"])
@pytest.mark.parametrize("kind", SEARCHES)
@pytest.mark.filterwarnings("ignore:.*max_nodes")
def test_each_search(kind, mode):
    # In a reduced basis, rounding decides exact ties, and with them the count of nodes.
    options = {"snr_db": 12, "measure": None if kind == "reduced" else "nodes"}
    assert_same_counts(
        on("GPU:0", SEARCHES[kind], mode=mode, **options), on("CPU:0", SEARCHES[kind], **options)
    )


@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_a_wide_beam(mode):
    options = {"precoders": "qrdm:T=5,M=40", "snr_db": 6, "max_vectors": 32, "batch_size": 2}
    assert_same_counts(on("GPU:0", mode=mode, **options), on("CPU:0", **options))


def test_each_measure_on_the_shaped_link():
    name = "thp:normalization=block,receiver=shaped,power_allocation=balanced"
    measures = ["rate", "capacity", "ser", "gamma", "users"]
    options = {"snr_db": 8, "block_length": 8, "measure": measures, "zeta_db": 15}
    assert_same_counts(on("GPU:0", name, **options), on("CPU:0", name, **options))


def test_a_numpy_search_again_and_again_and_from_several_threads():
    def run(device):
        return on(device, vp.FunctionPrecoder(numpy_thp), [6, 8, 10], max_vectors=256)

    expected = on("CPU:0", {"numpy_thp": "thp"}, [6, 8, 10], max_vectors=256)
    with ThreadPoolExecutor(2) as threads:
        for found in [run("GPU:0"), run("GPU:0"), *threads.map(run, ["GPU:0"] * 4)]:
            assert_same_counts(found, expected)


def test_a_random_search_resumes_with_the_counts_of_an_unbroken_run(tmp_path):
    on("GPU:0", Dithered(), 12, out=tmp_path / "a.csv", max_vectors=96)
    resumed = on("GPU:0", Dithered(), 12, out=tmp_path / "a.csv")
    assert tallies(resumed) == tallies(on("GPU:0", Dithered(), 12))


def shadowing(h, rng):
    return h * tf.cast(tf.exp(rng.normal([tf.shape(h)[0], 1, 1], stddev=0.3)), h.dtype)


def test_a_file_goes_on_on_another_device_unless_its_code_has_changed(tmp_path):
    def curves(search=numpy_thp):
        return {"own": vp.FunctionPrecoder(search), "reduced": "thp:reduction=lll", "fse": "fse"}

    @functools.wraps(numpy_thp)
    def edited(lower, symbols, tau):
        return numpy_thp(lower, symbols, 1.2 * tau)

    options = {"snr_db": 12, "spatial_corr": shadowing}
    on("CPU:0", curves(), out=tmp_path / "a.csv", max_vectors=96, **options)
    with pytest.raises(FileExistsError, match="'own' or its link no longer computes"):
        on("GPU:0", curves(edited), out=tmp_path / "a.csv", **options)
    resumed = on("GPU:0", curves(), out=tmp_path / "a.csv", **options)
    assert_same_counts(resumed, on("CPU:0", curves(), **options), rel=0.02)


@pytest.mark.parametrize(("name", "mode"), [("thp", "xla"), ("se:reduction=lll", "graph")])
@pytest.mark.filterwarnings("ignore:.*upper limit")
def test_importance_sampling(monkeypatch, name, mode):
    monkeypatch.setattr(importance, "_ROUND_VECTORS", 1)
    options = {"precoders": name, "snr_db": [20, 24], "sampling": "importance"}
    on_gpu, on_cpu = on("GPU:0", mode=mode, **options), on("CPU:0", **options)
    for ours, theirs in zip(on_gpu.rows, on_cpu.rows, strict=True):
        assert theirs.ber > 0 and ours.ber == pytest.approx(theirs.ber, rel=0.05)


def test_the_coded_model():
    model = vp.CodedDownlinkModel(vp.FSEPrecoder(), 2, 2, k=30, n=60)
    options = {"ebno_db": 0, "max_vectors": 600, "batch_size": 20, "progress": False}
    runs = []
    for device in "GPU:0", "CPU:0":
        with tf.device(device):
            runs.append(vp.sweep(model, rel_error=0, **options))
    assert_same_counts(*runs, rel=0.02)
