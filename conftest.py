import pytest
from hypothesis import settings

from vp_sionna.environment import quiet_tensorflow

quiet_tensorflow()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def untraced(monkeypatch):
    """For tests that call each precoder once, which is quicker than tracing it."""
    monkeypatch.setattr("vp_sionna.layers.eager._LARGE_CALL_SYMBOLS", float("inf"))
    monkeypatch.setattr("vp_sionna.layers.eager._CALLS_BEFORE_TRACING", float("inf"))
