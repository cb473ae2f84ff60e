"""A machine whose NVIDIA GPU stays unused is told why. A script stands in for nvidia-smi."""

import os
import subprocess
from pathlib import Path

import pytest
import tensorflow as tf

from tests.helpers import small_sweep
from vp_sionna import gpu_setup
from vp_sionna.backend import graphs

LISTING = "GPU 0: NVIDIA A100 (UUID: GPU-1)"
pytestmark = pytest.mark.skipif(bool(tf.config.list_physical_devices("GPU")), reason="has a GPU")


@pytest.fixture
def driver_says(tmp_path, monkeypatch):
    def install(text):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho '{text}'\n")
        (tmp_path / "nvidia-smi").chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return install


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this build cannot use CUDA")
def test_a_sweep_names_the_missing_libraries_and_the_fix(driver_says, monkeypatch):
    driver_says(LISTING)
    monkeypatch.setattr(gpu_setup.metadata, "distributions", lambda **_: [])
    with pytest.warns(RuntimeWarning, match=r"CPU.*NVIDIA A100, .*nvidia-cublas.*\.\[gpu\]"):
        small_sweep("zf", 0)
    monkeypatch.setattr(gpu_setup.metadata, "distributions", lambda **_: ["installed"])
    assert "TF_CPP_MIN_LOG_LEVEL=0" in gpu_setup.why_gpu_is_unused()


def test_each_other_cause_is_named(driver_says, monkeypatch):
    driver_says("No devices were found")
    assert gpu_setup.why_gpu_is_unused() is None
    driver_says("Failed to initialize NVML: Driver/library version mismatch")
    assert "version mismatch" in gpu_setup.why_gpu_is_unused()
    driver_says(LISTING)
    monkeypatch.setattr(tf.test, "is_built_with_cuda", lambda: False)
    assert "built without CUDA" in gpu_setup.why_gpu_is_unused()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_gpu_that_was_hidden_on_purpose_gets_only_a_note(driver_says, monkeypatch, capsys):
    driver_says(LISTING)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    small_sweep("zf", 0, progress=True)
    assert "CUDA_VISIBLE_DEVICES hides it" in capsys.readouterr().err


def test_a_sweep_names_a_missing_libdevice(monkeypatch):
    def fail(*_):
        raise tf.errors.InternalError(None, None, "libdevice not found at ./libdevice.10.bc")

    monkeypatch.setattr(graphs, "_infer", fail)
    with pytest.raises(OSError, match="xla_gpu_cuda_data_dir"):
        small_sweep("zf", 0)


@pytest.mark.parametrize("answer", [LISTING, "No devices were found"])
def test_make_demo_installs_cuda_only_where_there_is_a_gpu(driver_says, answer):
    driver_says(answer)
    command = ["make", "--dry-run", "demo", "VENV=.venv-absent"]
    plan = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert ("[gpu]" in plan) == (answer == LISTING)
