"""`vp-sionna check` notices a fault on each path that a run can take."""

import re

import pytest
import tensorflow as tf

from vp_sionna import gpu_advice
from vp_sionna.backend import forms, graphs
from vp_sionna.cli import check, speed
from vp_sionna.cli.main import main
from vp_sionna.lattice import tree
from vp_sionna.receiving import demapping, pilots, shaping
from vp_sionna.sampling import philox
from vp_sionna.sampling.importance import tilting


@pytest.fixture
def run(capsys, monkeypatch):
    monkeypatch.setattr(check, "report_speed", lambda *_: None)

    def run(precoder, paths=(), mode="graph", users=2):
        every = check._paths
        monkeypatch.setattr(check, "_paths", lambda *x: {name: every(*x)[name] for name in paths})
        words = f"check --precoder {precoder} --users {users} --vectors 1000"
        words += f" --mode {mode}" if mode else ""
        status, lines = main(words.split()), capsys.readouterr().out.splitlines()
        assert f"tensorflow {tf.__version__}" in lines[0]
        assert ("All agree" in lines[-1]) == (status == 0)
        monkeypatch.setattr(check, "_paths", every)
        run.report = "\n".join(lines)
        return [line.split(" | ")[0][2:] for line in lines if line.endswith("DIFFERS |")]

    yield run
    graphs.shared_graphs.clear()  # They may hold a fault.


def in_single(monkeypatch, module, name, fault):
    sound = getattr(module, name)

    def faulty(x, *others):
        return sound(fault(x) if x.dtype in (tf.float32, tf.complex64) else x, *others)

    monkeypatch.setattr(module, name, faulty)


def test_it_passes_here_also_at_a_ber_too_low_to_show_and_catches_a_wrong_winner(run, monkeypatch):
    assert run("fse:T=5") == [] and "| fse:T=5 | 100.00% |" in run.report
    assert run("fse:p=1", users=1) == []
    in_single(monkeypatch, tree, "least_row", tf.negative)
    assert run("fse:T=5") == ["fse:T=5"]
    assert main(["check", "--device", "GPU:9"]) == 2


def test_it_ends_with_the_speed(capsys, monkeypatch):
    monkeypatch.setattr(speed, "_LEAST_TRIAL_SECONDS", 0)
    monkeypatch.setattr(check, "_paths", lambda *_: {})
    assert main("check --precoder zf --users 1 --vectors 1000 --mode graph".split()) == 0  # noqa: SIM905
    first, long = capsys.readouterr().out.splitlines()[-2:]
    assert "first curve" in first and re.search(r"graph mode: .* then [\d.e+]+ vectors/s", long)


def test_it_names_the_cause_where_cuda_s_compiler_is_missing(run, monkeypatch):
    def fail(*_):
        raise tf.errors.UnknownError(None, None, "JIT compilation failed. [Op:Rsqrt]")

    monkeypatch.setattr(graphs, "_trace", fail)
    monkeypatch.setattr(gpu_advice, "missing_cuda_packages", lambda: ["nvidia-cuda-nvcc-cu12"])
    run("zf", mode=None)
    advice, quoted = run.report.splitlines()[-2:]
    assert "libdevice" in advice and "--mode graph" not in advice
    assert "JIT compilation failed. [Op:Rsqrt]" in quoted


@pytest.mark.system
@pytest.mark.parametrize("form", ["cpu", "gpu"])
@pytest.mark.parametrize("is_compiled", [False, True])
def test_by_default_it_catches_a_fault_of_either_mode_alone(run, monkeypatch, form, is_compiled):
    def faulty(x, *others):
        is_hit = x.dtype == tf.float32 and forms.tracing_for_xla() == is_compiled
        return argmin(-x if is_hit else x, *others)

    argmin = tf.argmin
    monkeypatch.setenv("VP_SIONNA_FORM", form)
    monkeypatch.setattr(tf, "argmin", faulty)
    assert run("fse:p=1", mode=None, users=1) == ["fse:p=1"]
    uncompiled, compiled = run.report.split("Compiled")
    assert "DIFFERS" in (compiled if is_compiled else uncompiled)
    assert ("--mode graph" in compiled) == is_compiled


@pytest.mark.system
def test_it_catches_a_broken_generator_of_long_runs(run, monkeypatch):
    def zeros(streams, stream, per_draw):
        return tf.zeros([4 * per_draw, streams.num_draws], tf.int32)

    monkeypatch.setattr(philox.Streams, "_written_out", zeros)
    assert run("mmse", mode="xla") == ["mmse"]


@pytest.mark.system
@pytest.mark.parametrize(
    ("module", "name", "path"),
    [
        (tilting, "tilt", "importance sampling"),
        (shaping, "log_wrapped_gaussian", "all measures, shaped, on Rician fading with CSI error"),
        (demapping, "log_wrapped_gaussian", "mapper, receiver and demapper"),
        (pilots, "tracked_gain", "OFDM layers"),
    ],
)
def test_it_catches_a_fault_on_each_other_path(run, monkeypatch, module, name, path):
    in_single(monkeypatch, module, name, lambda x: 1.2 * x)
    assert run("zf", [path]) == [path]
