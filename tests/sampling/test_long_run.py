"""The looping program of a compiled sweep gives the sums of the uncompiled steps."""

import numpy as np
import pytest

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep, tallies
from vp_sionna.backend import tiles
from vp_sionna.sampling import long_run

BUDGET = {"rel_error": 0, "max_vectors": 1234, "batch_size": 170}


@pytest.fixture(autouse=True)
def small_calls(monkeypatch):
    """Several tiles per batch, and several calls per task."""
    monkeypatch.setattr(tiles, "_CACHED_VALUES", 1)
    monkeypatch.setattr(long_run, "_MAX_SPANS", 2)
    monkeypatch.setattr(long_run, "_MAX_SNRS", 2)
    monkeypatch.setattr("vp_sionna.sweeping.pools.LocalPool.capacity", lambda _: 2)


def assert_agree(compiled, uncompiled):
    for ours, theirs in zip(compiled.rows, uncompiled.rows, strict=True):
        np.testing.assert_allclose(np.hstack(ours.tally), np.hstack(theirs.tally), rtol=2e-4)


@pytest.mark.system
def test_each_curve_gets_its_own_sums_and_the_same_in_any_company(tmp_path):
    curves, snrs, options = ["zf", "thp", "mmse"], [0, 5, 10], BUDGET | {"zeta_db": 20}
    together = small_sweep(curves, snrs, mode="xla", **options)
    assert_agree(together, small_sweep(curves, snrs, **options))
    small_sweep("thp", 5, mode="xla", out=tmp_path / "a.csv", **options | {"max_vectors": 340})
    joined = small_sweep(curves, snrs, mode="xla", out=tmp_path / "a.csv", **options)
    assert tallies(joined) == tallies(together)


@pytest.mark.system
@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_it_serves_stored_channels_measures_both_precisions_and_an_own_call(monkeypatch, form):
    class Wrapped(vp.THPPrecoder):
        def call(self, s, h, no):
            return super().call(s, h, no)

    monkeypatch.setenv("VP_SIONNA_FORM", form)
    curves = [Wrapped(), "se:precision=double", "fse:normalization=block,receiver=shaped"]
    channels = vp.load_channels(reference.link(30, 2)[1], "batch,user,antenna")
    options = BUDGET | {"channels": channels, "block_length": 8, "measure": ["rate", "ser"]}
    options["max_vectors"] = 4000
    assert_agree(*(small_sweep(curves, 8, mode=mode, **options) for mode in ("xla", "graph")))
