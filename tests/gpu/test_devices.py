"""Several devices, workers, and too little memory. Only a new process can divide a card."""

import subprocess
import sys

import pytest
import tensorflow as tf

import vp_sionna as vp
from tests.helpers import small_sweep

pytestmark = pytest.mark.gpu
SHORT = {"rel_error": 0, "max_vectors": 512, "batch_size": 256}
DIVIDED_CARD = """
import warnings
import pytest, tensorflow as tf
card = tf.config.list_physical_devices("GPU")[0]
tf.config.set_visible_devices(card, "GPU")
parts = [tf.config.LogicalDeviceConfiguration(megabytes) for megabytes in {}]
tf.config.set_logical_device_configuration(card, parts)
import vp_sionna as vp

def tally(device, curve, **options):
    with tf.device(device):
        return vp.sweep(curve, 8, rel_error=0, progress=False, **options).rows[0].tally
"""
SECOND_GPU = """
model = vp.DownlinkModel(vp.SpherePrecoder(), 1, 2)  # Its variables are on GPU:0.
options = {"max_vectors": 512, "batch_size": 256, "mode": "xla"}
expected = tally("GPU:0", model, **options)
assert expected.bit_errors > 0 and tally("GPU:1", model, **options) == expected
assert tally("CPU:0", model, **options).vectors == 512
options["mode"] = "graph"
assert tally("GPU:1", "fse", **options) == pytest.approx(tally("CPU:0", "fse", **options), 1e-3)
"""
SMALL_GPU = """
options = {"num_users": 2, "max_vectors": 20_000, "batch_size": 5000}
with warnings.catch_warnings(record=True) as caught:
    found = tally("GPU:0", "fse", **options)
sizes = [str(x.message).split()[-2] for x in caught if "out of memory" in str(x.message)]
assert sizes and sizes == ["10000", "5000", "2500"][: len(sizes)], sizes
assert found == pytest.approx(tally("CPU:0", "fse", **options), 1e-3)
"""


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def test_a_compiled_model_runs_on_any_device_whichever_holds_its_variables():
    run(DIVIDED_CARD.format([256, 256]) + SECOND_GPU)


def test_a_card_that_runs_out_of_memory_halves_the_size_that_failed():
    run(DIVIDED_CARD.format([12]) + SMALL_GPU)


def test_workers_with_a_card_each_give_the_cpu_s_counts():
    curves = ["fse", vp.DownlinkModel(vp.THPPrecoder(), 2, 2)]
    workers = min(len(tf.config.list_physical_devices("GPU")), 2)
    found = small_sweep(curves, workers=workers, **SHORT)
    with tf.device("CPU:0"):
        expected = small_sweep(curves, **SHORT)
    for ours, theirs in zip(found.rows, expected.rows, strict=True):
        assert ours.tally == pytest.approx(theirs.tally, rel=1e-3)
