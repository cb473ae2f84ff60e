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
from tests.helpers import small_sweep, tallies
from vp_sionna.lattice.real_form import complex_channel, real_channel
from vp_sionna.sampling import tilting
from vp_sionna.sampling.proposal import Proposal

with (Path(__file__).parents[1] / "data/deep_ber.csv").open() as file:
    DEEP = list(csv.DictReader(file))
IMPORTANCE = {"sampling": "importance", "batch_size": 5000}


def standard_error(row):
    return (row.ber_high - row.ber_low) / 3.92


@pytest.mark.parametrize(("users", "antennas"), [(1, 2), (2, 2), (3, 5)])
def test_weights_have_mean_one_and_restore_the_true_law(users, antennas):
    count, mixture = 20_000, tilting.Mixture(Proposal.flat(users, 1e-3), users, antennas)
    uniforms = tf.constant(np.random.default_rng(1).uniform(size=(2, count)))
    white = real_channel(tf.constant(reference.link(count, users, antennas)[1]))
    tilted, bounds = tilting.tilt(white, mixture.components(uniforms, tf.float64))
    weights = mixture.weigh(tilted, tf.ones(count, tf.float64), tf.range(count))[0].numpy()
    assert (weights <= bounds.numpy() * (1 + 1e-6)).all() and weights.max() <= 20
    powers = np.mean(np.abs(complex_channel(tilted)) ** 2, (1, 2))
    for values in weights, weights * powers:
        assert values.mean() == pytest.approx(1, abs=3.5 * values.std() / count**0.5)
    assert powers.mean() < 0.9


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


def test_an_error_floor_s_heavy_tail_is_warned_of():
    with pytest.warns(RuntimeWarning, match="a few draws carry the errors of 'fse'"):
        small_sweep("fse", 40, num_users=4, max_vectors=50_000, **IMPORTANCE)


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
        ({"estimator": "count"}, "estimator"),
        ({"precoders": lambda batch_size, no: None}, "a model"),
    ],
)
def test_what_it_cannot_serve_is_named(options, named):
    with pytest.raises(ValueError, match=f"cannot serve {named}"):
        small_sweep(**options, **IMPORTANCE)
