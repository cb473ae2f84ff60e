import os
import sys

import pytest
from hypothesis import settings

from vp_sionna.environment import quiet_tensorflow
from vp_sionna.gpu_setup import why_gpu_is_unused

quiet_tensorflow()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def untraced(monkeypatch):
    """For tests that call each precoder once, which is quicker than tracing it."""
    monkeypatch.setattr("vp_sionna.precoding.fast_calls._LARGE_CALL_SYMBOLS", float("inf"))
    monkeypatch.setattr("vp_sionna.precoding.fast_calls._CALLS_BEFORE_TRACING", float("inf"))


@pytest.fixture
def kernels(monkeypatch):
    """`kernels(form)` makes eager calls take that form of XLA's, with nothing to compile."""

    def choose(form):
        monkeypatch.setenv("VP_SIONNA_FORM", form)
        monkeypatch.setattr("vp_sionna.backend.forms.tracing_for_xla", lambda: True)
        monkeypatch.setattr("vp_sionna.backend.forms._barrier", lambda x: x)

    return choose


@pytest.fixture
def graph_calls(monkeypatch):
    """`graph_calls(run)` makes `run(call, graph, tensors)` stand in for each call of a graph."""
    import tensorflow as tf

    kind = type(tf.function(lambda: None).get_concrete_function())
    call = kind.__call__

    def replace(run):
        monkeypatch.setattr(kind, "__call__", lambda graph, *tensors: run(call, graph, tensors))

    return replace


@pytest.fixture
def without_replay(monkeypatch):
    """For tests that watch the work of a sweep's points."""
    monkeypatch.setattr("vp_sionna.sweeping.run.replay_curves", lambda plan, checkpoint: None)


@pytest.fixture
def no_gpu_note(monkeypatch):
    """For tests that read all that a sweep prints, which on some machines names a hidden GPU."""
    monkeypatch.setattr("vp_sionna.gpu_setup.why_gpu_is_unused", lambda: None)


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail, not skip, without a GPU")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import tensorflow as tf

        if not tf.config.list_physical_devices("GPU"):
            stop = pytest.fail if item.config.getoption("require_gpu") else pytest.skip
            stop(why_gpu_is_unused() or "there is no GPU; set GPU_WRAPPER to use an emulator")


def pytest_configure(config):
    config.addinivalue_line("markers", "combination: a law on a case of tests/combinations")


@pytest.fixture(autouse=True)
def _combination(request):
    """Sets a case's form. If the case fails, the output has it and the way to run it again."""
    if request.node.get_closest_marker("combination"):
        case, run = request.getfixturevalue("case"), os.environ.get("COMBINATIONS_ROUND", "")
        request.getfixturevalue("monkeypatch").setenv("VP_SIONNA_FORM", case.form)
        print(
            f"{case}\nCOMBINATIONS_ROUND={run} {sys.executable} -m pytest '{request.node.nodeid}'"
        )
