"""Two logical CPUs, which only a new process can have."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.system
TWO_CPUS = """
import numpy as np, tensorflow as tf
halves = [tf.config.LogicalDeviceConfiguration()] * 2
tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], halves)
import vp_sionna as vp
"""
REPLICAS = """
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
with strategy.scope():
    channel, error = vp.FlatChannel(seed=1), vp.CSIError(0, channel_power=1, seed=2)
    sphere = vp.SpherePrecoder(max_nodes=4)
h, s = tf.zeros([5000, 2, 2], tf.complex64), vp.QAMMapper()(np.zeros((1, 4)))

def noises():
    sphere(s, tf.eye(2, dtype=tf.complex64), 0.1)
    return tf.stack([channel(h[:, 0], h, 1.0), error(h)[:, 0]])

for xla in False, True:
    inner = tf.function(noises, jit_compile=xla)
    step = tf.function(lambda: strategy.experimental_local_results(strategy.run(inner)))
    rows = np.reshape([step(), step()], (8, -1))
    np.testing.assert_allclose(rows @ rows.conj().T / 10_000, np.eye(8), atol=0.05)
assert int(sphere.num_truncated) == 8
"""
ELSEWHERE = """
class Scaled(vp.THPPrecoder):
    def __init__(self, **options):
        super().__init__(**options)
        self.scale = self.add_weight((), "ones")

    def search(self, lower, symbols):
        return super().search(lower, self.scale * symbols).perturbation

calls, link = tf.Variable(0.0), vp.DownlinkModel(vp.ZFPrecoder(), 1, 1)

def model(batch_size, ebno_db):
    calls.assign_add(1)
    return link(batch_size, ebno_db)

curves, runs = [Scaled(), model], []
for device in "CPU:0", "CPU:1":  # All variables are on the first.
    with tf.device(device):
        options = {"num_users": 1, "rel_error": 0, "max_vectors": 300, "batch_size": 100}
        rows = vp.sweep(curves, ebno_db=3, mode="xla", progress=False, **options).rows
    runs.append(([row.tally for row in rows], float(calls)))
assert runs[0][0] == runs[1][0] and runs[1][1] == 2 * runs[0][1] > 0, runs
"""
CHECK = """
from vp_sionna.cli.main import main
words = "check --device CPU:1 --users 2 --vectors 1000 --precoder se --precoder thp:reduction=lll"
raise SystemExit(main(words.split()))
"""


def test_layers_built_in_a_strategy_s_scope_draw_independent_noise_on_each_replica():
    assert subprocess.run([sys.executable, "-c", TWO_CPUS + REPLICAS]).returncode == 0


def test_compiled_curves_run_on_another_device_than_their_variables():
    assert subprocess.run([sys.executable, "-c", TWO_CPUS + ELSEWHERE]).returncode == 0


def test_the_check_passes_on_another_device_than_the_default():
    run = subprocess.run([sys.executable, "-c", TWO_CPUS + CHECK], capture_output=True, text=True)
    assert run.returncode == 0 and run.stdout.count("| ok |") == 28, run.stdout
