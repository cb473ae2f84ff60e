"""A machine whose GPU stays unused, or fails, is told why. The machine is a mock."""

import os
import platform
import subprocess
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest
import tensorflow as tf

from tests.helpers import small_sweep
from vp_sionna import gpu_advice, gpu_faults, gpu_setup
from vp_sionna.backend import forms
from vp_sionna.cli.main import main
from vp_sionna.sweeping import pools
from vp_sionna.sweeping.pools import local_cluster

LISTING = "GPU 0: NVIDIA A100 (UUID: GPU-1)"
CUDA_PACKAGES = ["nvidia-cublas-cu12", "nvidia-cuda-nvcc-cu12"]
GPU = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
LAUNCH_FAILED = "'cuLaunchKernel(function, ...)' failed with 'CUDA_ERROR_INVALID_HANDLE' [Op:AddV2]"
pytestmark = pytest.mark.skipif(bool(tf.config.list_physical_devices("GPU")), reason="has a GPU")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Returns a function that sets up a sound Linux PC with an A100, but for what it is told."""

    def script(name, text):
        (tmp_path / name).write_text(f"#!/bin/sh\necho '{text}'\n")
        (tmp_path / name).chmod(0o755)

    def set_up(
        smi=LISTING,
        system="Linux x86_64",
        kernel="6.8.0",
        has_cuda=True,
        driver=(12, 8),
        tensorflow="2.22.0",
        installed=CUDA_PACKAGES,
        torch_needs=(),
        sionna="1.2.2",
        capability=None,
    ):
        script("nvidia-smi", smi)
        script("uname", system)
        monkeypatch.setattr(platform, "system", lambda: system.split()[0])
        monkeypatch.setattr(platform, "machine", lambda: system.split()[1])
        monkeypatch.setattr(platform, "release", lambda: kernel)
        monkeypatch.setattr(tf.test, "is_built_with_cuda", lambda: has_cuda)
        monkeypatch.setattr(tf.test, "is_built_with_gpu_support", lambda: has_cuda)
        monkeypatch.setattr(tf, "__version__", tensorflow)
        monkeypatch.setattr(gpu_setup, "cuda_of_driver", lambda: driver)
        needs = {
            "tensorflow": ["numpy", *(f'{x}>=12.5; extra == "and-cuda"' for x in CUDA_PACKAGES)],
            "torch": ["sympy", *torch_needs],
        }
        packages = SimpleNamespace(
            requires=needs.get,
            distributions=lambda name: [name] if name in installed else [],
            PackageNotFoundError=metadata.PackageNotFoundError,
        )
        monkeypatch.setattr(gpu_advice, "metadata", packages)
        monkeypatch.setattr(gpu_advice, "installed_sionnas", lambda: {"sionna": sionna})
        if capability:
            details = {"device_name": "the card", "compute_capability": capability}
            monkeypatch.setattr(tf.config, "get_visible_devices", lambda _: [GPU])
            monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda _: details)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return set_up


def raising(message):
    def fail(*_):
        raise tf.errors.InternalError(None, None, message)

    return fail


def test_a_sweep_names_the_missing_libraries_and_the_fix(machine):
    machine(installed=[])
    with pytest.warns(RuntimeWarning, match=r"CPU.*NVIDIA A100, .*nvidia-cublas.*\.\[gpu\]"):
        small_sweep("zf", 0)


@pytest.mark.parametrize(
    ("fault", "said", "unsaid"),
    [
        ({}, "TF_CPP_MIN_LOG_LEVEL=0", "driver"),
        ({"tensorflow": "2.21.0"}, "2.21 cannot find the cuSOLVER", "driver"),
        ({"driver": (11, 8)}, "driver 525 or later", "Windows"),
        ({"driver": (11, 8), "kernel": "6.6-microsoft-standard-WSL2"}, "in Windows, not", "pip"),
        ({"smi": "Failed to initialize NVML: version mismatch"}, "version mismatch", "pip"),
        ({"has_cuda": False}, "built without CUDA", "WSL2"),
        ({"has_cuda": False, "system": "Windows AMD64"}, "in WSL2", "pip install"),
        ({"has_cuda": False, "system": "Linux aarch64"}, "no CUDA on aarch64", "pip install"),
        ({"installed": [], "system": "Linux aarch64"}, "where you got this build", "pip install"),
        ({"installed": [], "torch_needs": ["nvidia-cudnn-cu13==9.24"]}, "its own", "pip install"),
        ({"installed": [], "sionna": "2.2.0"}, "tensorflow[and-cuda]>=2.22", ".[gpu]"),
    ],
)
def test_the_cause_of_an_unused_gpu_is_named_and_the_advice_fits(machine, fault, said, unsaid):
    machine(**fault)
    cause = gpu_setup.why_gpu_is_unused()
    assert said in cause and unsaid not in cause


@pytest.mark.parametrize(
    ("chosen", "said"), [("2,0", "GPU 2; choose a number below 2"), ("1", "pip")]
)
def test_a_gpu_number_that_does_not_exist_is_named(machine, monkeypatch, chosen, said):
    machine(smi=f"{LISTING}\nGPU 1: NVIDIA A100 (UUID: GPU-2)", installed=[])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", chosen)
    assert said in gpu_setup.why_gpu_is_unused()


def test_a_driver_without_a_gpu_is_no_fault(machine):
    machine(smi="No devices were found")
    assert gpu_setup.why_gpu_is_unused() is None


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_gpu_that_was_hidden_on_purpose_gets_only_a_note(machine, monkeypatch, capsys):
    machine()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    small_sweep("zf", 0, progress=True)
    assert "CUDA_VISIBLE_DEVICES hides it" in capsys.readouterr().err


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_metal_gpu_is_left_alone_with_a_note(machine, monkeypatch, capsys):
    machine(system="Darwin arm64", has_cuda=False)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda _: [GPU])
    small_sweep("zf", 0, progress=True)
    assert "plug-in such as Metal" in capsys.readouterr().err

    logical = [tf.config.LogicalDevice(f"/device:{x}:0", x) for x in ("CPU", "GPU")]
    monkeypatch.setattr(tf.config, "list_logical_devices", lambda *_: logical)
    assert not forms._has_gpu.__wrapped__() and local_cluster._gpu_ids() == []
    assert main(["check", "--device", "GPU"]) == 2
    with tf.Graph().as_default(), tf.device("GPU:0"):  # A graph needs no real device.
        assert pools.default_device() == "CPU:0"


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"capability": (9, 0), "driver": (12, 4)}, "for 12.4; install NVIDIA's driver 555"),
        ({"capability": (10, 0), "tensorflow": "2.19.1"}, r"2.22 do; .*\.\[gpu\]"),
        ({"capability": (12, 0), "tensorflow": "2.20.0"}, r"2.22 do; .*\.\[gpu\]"),
        ({"capability": (5, 2)}, "compute capability 6.0"),
    ],
)
def test_kernels_that_do_not_fit_the_card_or_driver_are_named(machine, monkeypatch, fault, said):
    machine(**fault)
    monkeypatch.setattr(tf, "add", raising(LAUNCH_FAILED))
    with pytest.raises(OSError, match=f"(?s)the card.*{said}.*CUDA_ERROR_INVALID_HANDLE"):
        pools.default_device()


@pytest.mark.parametrize(
    "sound",
    [
        {"capability": (8, 9), "driver": (12, 2)},
        {"capability": (9, 0), "driver": (12, 5), "tensorflow": "2.20.0"},
        {"capability": (12, 0)},
    ],
)
def test_a_sound_card_and_driver_are_not_blamed(machine, sound):
    machine(**sound)
    assert gpu_faults.why_cuda_failed(LAUNCH_FAILED) is None


@pytest.mark.parametrize(
    ("text", "installed", "said"),
    [
        ("libdevice not found at ./libdevice.10.bc", [], "cannot find CUDA's libdevice"),
        ("Couldn't find a suitable version of ptxas.", [], "no version of CUDA's assembler"),
        ("JIT compilation failed.", [], "nvidia-cuda-nvcc-cu12, .* is not installed"),
        ("JIT compilation failed.", CUDA_PACKAGES, "CUDA's compiler failed"),
        ("/usr/bin/ptxas ptxas too old. Falling back", [], "ptxas is too old.*--upgrade"),
        ("ptxas exited with non-zero error code 9, output:\nKilled", [], "CUDA's compiler failed"),
    ],
)
def test_a_compiler_s_fault_keeps_its_text(machine, graph_calls, text, installed, said):
    machine(smi="", installed=installed)
    graph_calls(raising(f"Graph execution error:\n{text}"))
    with pytest.raises(OSError, match=said) as caught:
        small_sweep("zf", 0)
    assert str(caught.value).endswith(f"TensorFlow says: {text}")
    assert gpu_faults.why_cuda_failed(str(caught.value)) == str(caught.value)


@pytest.mark.parametrize(
    ("kind", "installs"),
    [({}, True), ({"smi": "No devices were found"}, False), ({"system": "Linux aarch64"}, False)],
)
def test_make_demo_installs_cuda_only_where_it_can_be_used(machine, kind, installs):
    machine(**kind)
    command = ["make", "--dry-run", "demo", "VENV=.venv-absent"]
    plan = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    assert ("[gpu]" in plan) == installs
