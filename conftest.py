import os
import sys

import pytest
from hypothesis import settings

from vp_sionna.environment import quiet_tensorflow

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
