import pytest
from hypothesis import settings

from vp_sionna.environment import quiet_tensorflow

quiet_tensorflow()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def untraced(monkeypatch):
    """For tests that call each precoder once, which is quicker than tracing it."""
    monkeypatch.setattr("vp_sionna.layers.stages._LARGE_CALL_SYMBOLS", float("inf"))
    monkeypatch.setattr("vp_sionna.layers.stages._CALLS_BEFORE_TRACING", float("inf"))


@pytest.fixture
def kernels(monkeypatch):
    """`kernels(form)` makes eager calls take that form of XLA's, with nothing to compile."""

    def choose(form):
        monkeypatch.setenv("VP_SIONNA_FORM", form)
        monkeypatch.setattr("vp_sionna.lattice.kernels.forms.tracing_for_xla", lambda: True)
        monkeypatch.setattr("vp_sionna.lattice.kernels.forms._barrier", lambda x: x)

    return choose
