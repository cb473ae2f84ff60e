import csv
import math
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import vp_sionna as vp
from tests import reference
from tests.closed_forms import mrt_ber
from tests.helpers import small_sweep, tallies
from vp_sionna.backend import graphs
from vp_sionna.sampling import precoder_sampler

with (Path(__file__).parents[1] / "data/reference_ber.csv").open() as file:
    REFERENCE = list(csv.DictReader(file))


def standard_error(low, high):
    return (high - low) / 3.92


@pytest.mark.parametrize(
    ("users", "snr_db", "zeta_db"), [("4", "15", ""), ("4", "17", "25"), ("8", "15", "")]
)
def test_reference_rows_are_met_by_both_estimators(users, snr_db, zeta_db):
    rows = [
        r for r in REFERENCE if (r["users"], r["snr_db"], r["zeta_db"]) == (users, snr_db, zeta_db)
    ]
    results = vp.sweep(
        [row["precoder"] for row in rows],
        float(snr_db),
        num_users=int(users),
        zeta_db=float(zeta_db) if zeta_db else None,
        regularization=2,
        rel_error=0.02,
        mode="xla" if users == "4" else "graph",
        progress=False,
    )
    for theirs, ours in zip(rows, results.rows, strict=True):
        for name in "ber", "counted_ber":
            ber, *limits = (getattr(ours, name + end) for end in ("", "_low", "_high"))
            error = math.hypot(float(theirs["standard_error"]), standard_error(*limits))
            assert ber == pytest.approx(float(theirs["ber"]), abs=3.5 * error)


@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_one_user_meets_the_closed_form_for_maximum_ratio_transmission(antennas):
    results = small_sweep(
        ["zf", "mmse"],
        [-5, 5, 10],
        num_users=1,
        num_antennas=antennas,
        rel_error=0.02,
        batch_size=20_000,
    )
    for row in results.rows:
        error = standard_error(row.ber_low, row.ber_high)
        assert row.ber == pytest.approx(mrt_ber(row.snr_db, antennas), abs=3.5 * error)


@pytest.mark.parametrize("estimator", ["analytic", "count"])
def test_intervals_cover_the_closed_form_with_the_stop_rule_in_play(estimator):
    options = {"num_users": 1, "num_antennas": 2, "estimator": estimator, "rel_error": 0.25}
    rows = [
        small_sweep("zf", 13, seed=seed, batch_size=12_000, **options).rows[0]
        for seed in range(200)
    ]
    assert np.mean([row.ber_low <= mrt_ber(13, 2) <= row.ber_high for row in rows]) >= 0.9


def test_a_set_of_channels_meets_its_own_closed_form():
    h = reference.link(5, 2, 3)[1]
    gamma = np.trace(np.linalg.inv(h @ h.conj().transpose(0, 2, 1)), axis1=1, axis2=2).real
    channels = vp.load_channels(h, "batch,user,antenna")
    (row,) = small_sweep("zf", 8, channels=channels, rel_error=0.01).rows
    assert row.ber == pytest.approx(stats.norm.sf(np.sqrt(10**0.8 / gamma)).mean(), rel=0.02)
    assert row.interval_covers == "this set of 5 channels only"


def test_each_point_says_why_it_stopped_and_none_shows_a_zero():
    low, high = small_sweep(vp.FSEPrecoder(), [0, 90], num_antennas=4, max_vectors=1234).rows
    assert (low.precoder, low.stop, low.vectors) == ("fse:T=3,p=2", "precision", 500)
    assert (low.ber_high - low.ber_low) / 2 <= 0.1 * low.ber
    assert (high.stop, high.vectors, high.bit_errors) == ("budget", 1234, 0)
    assert math.isnan(high.ber) and high.ber_high == pytest.approx(3.689 / 1234, rel=1e-3)


def test_precoders_share_draws_whatever_the_company_batch_size_or_mode():
    fixed = {"rel_error": 0, "max_vectors": 3000}
    company = small_sweep(["mmse", "thp:T=3", "fse:p=0", "qrdm:T=3,M=1"], **fixed)
    alone = small_sweep("thp:T=3", 6, batch_size=1300, mode="xla", **fixed).rows[0]
    for label in company.labels[1:]:
        assert company.curve(label)["bit_errors"][0] == alone.bit_errors
        assert company.curve(label)["ber"][0] == pytest.approx(alone.ber, rel=1e-5)
    assert small_sweep("thp:T=3", 6, seed=2, **fixed).rows[0].bit_errors != alone.bit_errors


def test_single_precision_gives_the_ber_of_double():
    curves = ["thp", "thp:precision=double"]
    results = small_sweep(
        curves, [-10, 25, 60], num_users=4, num_bits_per_symbol=10, rel_error=0, max_vectors=5000
    )
    single, double = (results.curve(label)["ber"] for label in curves)
    np.testing.assert_allclose(single, double, rtol=2e-3)


def test_knowing_the_csi_error_keeps_the_ber_from_rising_again():
    curves = {"blind": "fse", "aware": f"fse:csi_error_variance={10**-2.5}"}
    options = {"num_users": 4, "zeta_db": 25, "regularization": 2, "batch_size": 10_000}
    results = small_sweep(curves, [28, 34, 50], rel_error=0, max_vectors=300_000, **options)
    blind, aware = (results.curve(label)["ber"] for label in curves)
    assert blind[2] > 2 * blind[0]
    assert aware[0] > aware[1] and aware[0] > aware[2]


def test_steps_are_traced_once_however_many_points(monkeypatch):
    traced, trace = [], graphs._trace
    graphs.shared_graphs.clear()
    monkeypatch.setattr(graphs, "_trace", lambda *args: traced.append(1) or trace(*args))
    small_sweep(["mmse", "thp", "fse"], range(0, 20, 2), max_vectors=2200)
    # Draws, factors, each precoder, and scoring by modulo, for the points and for the replay.
    assert len(traced) == 1 + 1 + 3 + 2 * 2


def test_uncompiled_graphs_with_static_shapes_never_run_side_by_side(graph_calls):
    class Own(vp.THPPrecoder):
        pass

    running, most = [], []

    def watched(call, graph, tensors):
        if not all(x.shape.is_fully_defined() for x in graph.outputs):
            return call(graph, *tensors)
        running.append(1)
        most.append(len(running))
        outputs = call(graph, *tensors)
        running.pop()
        return outputs

    graph_calls(watched)
    small_sweep(Own(), rel_error=0, max_vectors=20_000)
    assert max(most) == 1


def test_out_of_memory_goes_on_in_smaller_sub_batches(monkeypatch):
    whole, sample = small_sweep(), precoder_sampler.PrecoderSampler._sample_sub_batch

    def cramped(sampler, sub_batch, points):
        if sub_batch.size > 130:
            raise tf.errors.ResourceExhaustedError(None, None, "OOM")
        return sample(sampler, sub_batch, points)

    monkeypatch.setattr(precoder_sampler.PrecoderSampler, "_sample_sub_batch", cramped)
    with pytest.warns(UserWarning, match="going on in sub-batches"):
        split = small_sweep()
    for key, tally in tallies(whole).items():
        assert tallies(split)[key] == pytest.approx(tally, rel=1e-6)


def test_a_singular_channel_is_reported_and_gives_no_ber():
    h = reference.link(4, 2)[1]
    h[0, 1] = h[0, 0]
    with pytest.warns(RuntimeWarning, match="vectors of 'zf' gave no finite result"):
        zf, mmse = small_sweep(
            ["zf", "mmse"], 10, channels=vp.load_channels(h, "batch,user,antenna")
        ).rows
    assert zf.stop == "invalid" and math.isnan(zf.ber) and math.isnan(zf.ber_high)
    assert zf.invalid_vectors == pytest.approx(500 / 4, abs=40)
    assert mmse.stop == "precision"


def test_truncated_sphere_searches_are_counted_and_reported():
    curves = {
        "fast": "se:max_nodes=6",
        "model": vp.DownlinkModel(vp.SpherePrecoder(max_nodes=6), 2, 2),
    }
    with pytest.warns(RuntimeWarning, match="reached max_nodes"):
        rows = small_sweep(curves, 10, max_vectors=500).rows
    assert all(row.truncated_vectors > 0 for row in rows)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"precoders": []}, ValueError, "nothing to sweep"),
        ({"precoders": vp.FSEPrecoder}, TypeError, "vp.FSEPrecoder\\(\\)"),
        ({"precoders": [vp.THPPrecoder(), vp.THPPrecoder()]}, ValueError, "two curves are called"),
        (
            {"precoders": vp.THPPrecoder(), "regularization": 2},
            ValueError,
            "only precoders given by name",
        ),
        ({"precoders": ["thp", "fse:num_bits_per_symbol=4"]}, ValueError, "share one link"),
        ({"precoders": "fse:normalization=block"}, ValueError, "block length"),
        ({"precoders": lambda batch_size, no: None}, ValueError, "brings its own link"),
        ({"snr_db": []}, ValueError, "number of snr_db values"),
        ({"snr_db": [math.nan]}, ValueError, "got nan"),
        ({"ebno_db": 3}, ValueError, "either snr_db or ebno_db"),
        ({"channels": np.ones((2, 2))}, TypeError, "load_channels"),
        ({"rel_error": 10}, ValueError, "rel_error"),
    ],
)
def test_bad_requests_are_named(options, error, message):
    with pytest.raises(error, match=message):
        small_sweep(**options)
