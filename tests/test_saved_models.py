"""Models that a release saved must give what they gave then.

outputs-format-1.npz holds inputs, and the outputs of the release that wrote the `.keras` files
(commit 69a3bac). Like them, it never changes.
"""

import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna  # noqa: F401 (Keras finds the layers through it)

DATA = Path(__file__).parent / "data"


def saved(prefix):
    with np.load(DATA / "outputs-format-1.npz") as arrays:
        return [arrays[key] for key in sorted(arrays) if key.startswith(prefix)]


def assert_as_released(name, outputs):
    for ours, theirs in zip(tf.nest.flatten(outputs), saved(f"{name}_out"), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5 * abs(theirs).max())


@pytest.mark.parametrize("name", ["layers", "ofdm"])
def test_released_layers_give_the_release_s_outputs(name):
    model = keras.saving.load_model(DATA / f"{name}-format-1.keras")
    assert_as_released(name, model(saved(f"{name}_in")))


def test_a_released_link_gives_the_release_s_bits_and_errors():
    with pytest.warns(UserWarning, match="knows_csi_error = True"):
        model = keras.saving.load_model(DATA / "link-format-1.keras")
    phy.config.seed = 1
    assert_as_released("link", model(24, 0.0))


@pytest.mark.system
def test_a_released_model_loads_in_a_fresh_process_and_layers_need_no_sionna(tmp_path):
    np.savez(tmp_path / "in.npz", *saved("layers_in"))
    script = """
import sys, numpy as np, vp_sionna
assert "tensorflow" not in sys.modules
import keras
np.savez("out.npz", *keras.saving.load_model(sys.argv[1])(list(np.load("in.npz").values())))
assert "sionna" not in sys.modules
"""
    command = [sys.executable, "-c", script, DATA / "layers-format-1.keras"]
    subprocess.run(command, cwd=tmp_path, check=True)
    with np.load(tmp_path / "out.npz") as outputs:
        assert_as_released("layers", list(outputs.values()))
