import csv
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from tests.closed_forms import mrt_ber
from tests.helpers import agrees, small_sweep, tallies
from vp_sionna.lattice.real_form import complex_channel, real_channel
from vp_sionna.lattice.reduction import factorize_reduced
from vp_sionna.sampling.importance import densities, sampler, tilting
from vp_sionna.sampling.importance.proposal import Proposal

with (Path(__file__).parents[1] / "data/deep_ber.csv").open() as file:
    DEEP = list(csv.DictReader(file))
IMPORTANCE = {"sampling": "importance", "batch_size": 5000}


def standard_error(row):
    return (row.ber_high - row.ber_low) / 3.92


def tilted_channels(proposal, users, antennas, count=20_000):
    """Channels from `proposal`, with their weights. A dropped draw has none."""
    mixture, rng = tilting.Mixture(proposal, users), np.random.default_rng(1)
    components = mixture.components(
        tf.constant(rng.uniform(size=(2, count))), tf.constant(rng.normal(size=(2 * users, count)))
    )
    white = real_channel(tf.constant(reference.link(count, users, antennas)[1]))
    tilted, bounds = tilting.tilt(white, components)
    candidates = factorize_reduced(tilted, tf.zeros([], tf.float64), None, None).reduction.inverse
    weights = densities.weigh(tilted, candidates, *mixture.density_tables)[0].numpy()
    weights *= densities.is_counted(components.is_far, components.integers, candidates).numpy()
    assert (weights <= bounds.numpy() * (1 + 1e-6) + 1e-100).all() and weights.max() <= 20
    return complex_channel(tilted).numpy(), weights


@pytest.mark.parametrize(
    ("users", "antennas", "largest_norm"), [(1, 2, 0), (2, 2, 100), (3, 5, 0), (3, 120, 10)]
)
def test_weights_have_mean_one_and_restore_the_true_law(users, antennas, largest_norm):
    proposal = Proposal.flat(users, 1e-3, largest_norm)
    h, weights = tilted_channels(proposal, users, antennas, 100_000 // antennas)
    powers = np.mean(np.abs(h) ** 2, (1, 2))
    for values in weights, weights * powers:
        assert values.mean() == pytest.approx(1, abs=3.5 * values.std() / len(h) ** 0.5)
    assert powers.mean() < 0.9


@pytest.mark.parametrize(
    "group", [0, 2, 4, 5, 6], ids=["single", "norm-3", "pairs", "far", "further"]
)
def test_each_group_restores_the_law_of_the_least_eigenvalue(group):
    proposal = Proposal.flat(3, 0.1, largest_norm=20)
    proposal.parts[group, 1, 1] = 1000
    h, weights = tilted_channels(proposal, 3, 3)
    least = np.linalg.svd(h, compute_uv=False)[:, -1] ** 2
    for limit in 0.003, 0.05:  # For a square channel it is exponential, with the mean 1 / U.
        rare = weights * (least < limit)
        assert rare.mean() == pytest.approx(
            -np.expm1(-3 * limit), abs=3.5 * rare.std() / len(h) ** 0.5
        )


def test_one_user_meets_the_closed_form_at_1e_minus_12():
    (row,) = small_sweep("zf", 60, num_users=1, num_antennas=2, rel_error=0.03, **IMPORTANCE).rows
    assert mrt_ber(60, 2) < 1e-12
    assert row.ber == pytest.approx(mrt_ber(60, 2), abs=3.5 * standard_error(row))
    assert row.stop == "precision"


@pytest.mark.parametrize("theirs", [DEEP[0], pytest.param(DEEP[-1], marks=pytest.mark.system)])
def test_deep_reference_rows_are_met(theirs):
    name = theirs["precoder"].replace("se", "se:reduction=lll")
    (ours,) = small_sweep(name, float(theirs["snr_db"]), num_users=4, **IMPORTANCE).rows
    error = math.hypot(float(theirs["standard_error"]), standard_error(ours))
    assert ours.ber == pytest.approx(float(theirs["ber"]), abs=3.5 * error)


@pytest.mark.system
def test_the_exact_search_has_one_ber_with_and_without_reduction():
    options = {"num_bits_per_symbol": 4, "rel_error": 0.06, **IMPORTANCE}
    plain, reduced = small_sweep(["se", "se:reduction=lll"], 40, **options).rows
    assert plain.ber == pytest.approx(reduced.ber, rel=1e-3)


@pytest.mark.system
def test_zero_forcing_without_a_floor_agrees_with_plain_sampling_and_takes_double(tmp_path):
    options = {"precoders": "thp:reduction=lll,regularization=0", "snr_db": 32, "rel_error": 0.06}
    (plain,) = small_sweep(**options, batch_size=50_000, mode="xla").rows
    for _ in "new", "resumed":
        (weighted,) = small_sweep(**options, **IMPORTANCE, out=tmp_path / "ber.csv").rows
    error = math.hypot(standard_error(plain), standard_error(weighted))
    assert weighted.ber == pytest.approx(plain.ber, abs=3.5 * error)
    assert weighted.precision == "double" and weighted.vectors < plain.vectors / 10
    with pytest.raises(ValueError, match="beyond precision"):
        small_sweep(**options, **IMPORTANCE, precision="single")


@pytest.mark.system
def test_a_short_run_on_an_error_floor_does_not_claim_its_precision():
    options = {"num_users": 4, "max_vectors": 50_000, **IMPORTANCE}
    floored, reduced = small_sweep(["fse:ordering=sorted", "fse:reduction=lll"], 30, **options).rows
    assert floored.stop == "budget" and floored.ber_low < float(DEEP[3]["ber"]) < floored.ber_high
    assert reduced.floor_weight == 0 < floored.floor_weight


def test_it_agrees_with_plain_sampling_with_csi_error_blocks_and_16_qam():
    options = {"num_antennas": 3, "zeta_db": 20, "block_length": 2, "num_bits_per_symbol": 4}
    plain, weighted = (
        small_sweep("thp", 22, rel_error=0.04, batch_size=5000, sampling=sampling, **options).rows[
            0
        ]
        for sampling in ("plain", "importance")
    )
    error = math.hypot(standard_error(plain), standard_error(weighted))
    assert weighted.ber == pytest.approx(plain.ber, abs=3.5 * error)


def test_weighted_rows_resume_and_merge_exactly_and_show_no_counts(tmp_path):
    out = tmp_path / "ber.csv"
    first = small_sweep("thp", 40, rel_error=0.2, out=out, **IMPORTANCE)
    resumed = small_sweep("thp", 40, rel_error=0.03, out=out, **IMPORTANCE)
    assert first.rows[0].draws < resumed.rows[0].draws
    assert resumed == vp.Results.load(out) == small_sweep("thp", 40, rel_error=0.03, **IMPORTANCE)
    frame = pd.read_csv(out)
    assert frame[["bit_errors", "counted_ber", "bler", "block_errors"]].isna().all(axis=None)
    assert frame["ber"][0] == pytest.approx(frame["expected_errors"][0] / frame["bits"][0])

    other = small_sweep("thp", 40, seed=2, **IMPORTANCE)
    (pooled,) = tallies(resumed.merge(other)).values()
    assert pooled.draws == resumed.rows[0].draws + other.rows[0].draws
    with pytest.raises(ValueError, match="sampling = importance, not plain"):
        resumed.merge(small_sweep("thp", 40, seed=3, max_vectors=500))
    with pytest.raises(FileExistsError, match="sampling"):
        small_sweep("thp", 40, out=out)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"channels": vp.load_channels(reference.link(9, 2)[1], "batch,user,antenna")}, "channels"),
        ({"path_loss_db": [0, 3]}, "path_loss_db"),
        ({"k_factor_db": 3}, "k_factor_db"),
        ({"correlation": 0.5}, "correlation"),
        ({"rate": True}, "the rate"),
        ({"estimator": "count"}, "estimator"),
        ({"precoders": lambda batch_size, no: None}, "a model"),
    ],
)
def test_what_it_cannot_serve_is_named(options, named):
    with pytest.raises(ValueError, match=f"cannot serve {named}"):
        small_sweep(**options, **IMPORTANCE)


@pytest.fixture
def computed(monkeypatch):
    """The size of each sub-batch that is computed."""
    sizes, weighted = [], sampler.ImportanceSampler._weighted

    def noting(self, sub_batch, point):
        sizes.append(sub_batch.size)
        return weighted(self, sub_batch, point)

    monkeypatch.setattr(sampler.ImportanceSampler, "_weighted", noting)
    return sizes


@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_a_large_link_adapts_within_the_budget_and_shows_it(monkeypatch, capsys, computed, form):
    monkeypatch.setenv("VP_SIONNA_FORM", form)
    monkeypatch.setattr(sampler, "_QUICK_ROUND_WORK", 1000)  # So that this link is large.
    small_sweep("thp", 10, sampling="importance", max_vectors=1000, rel_error=0, progress=True)
    assert sum(computed) == 3 * 1000 and "adapting to point 1/1" in capsys.readouterr().err


def test_the_proposal_depends_neither_on_the_device_nor_on_the_batch_size(monkeypatch, computed):
    options = {"sampling": "importance", "max_vectors": 3200, "rel_error": 0}
    (first,) = small_sweep("thp", 20, batch_size=160, **options).rows
    assert sum(computed) == 2 * 20_000 + 3200
    monkeypatch.setenv("VP_SIONNA_FORM", "gpu")
    (second,) = small_sweep("thp", 20, batch_size=1_280_000, **options).rows
    assert sum(computed) == 2 * (2 * 20_000 + 3200)
    assert first.proposal == second.proposal and first.ber == pytest.approx(second.ber, rel=1e-5)


def test_the_adaptation_goes_on_when_memory_runs_out(monkeypatch):
    weighted = sampler.ImportanceSampler._weighted

    def cramped(self, sub_batch, point):
        if sub_batch.size > 6000:
            raise tf.errors.ResourceExhaustedError(None, None, "OOM")
        return weighted(self, sub_batch, point)

    monkeypatch.setattr(sampler.ImportanceSampler, "_weighted", cramped)
    with pytest.warns(UserWarning, match="ran out of memory"):
        (row,) = small_sweep("zf", 20, num_users=1, sampling="importance").rows
    assert agrees(row, mrt_ber(20, 1))
