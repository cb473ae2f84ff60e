import itertools

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vp_sionna as vp
from tests import reference
from tests.helpers import agrees, small_sweep
from vp_sionna.cli.main import main
from vp_sionna.lattice.real_form import complex_channel
from vp_sionna.sampling.draws import draw
from vp_sionna.spec.link import Link

AXES = "subcarrier,user,antenna"


def locations():
    h = reference.link(2 * 6, 1, 3)[1].reshape(2, 6, 3)
    h[:, 1] = h[1, 4] = 0
    return h


def draws(link, count, first=0):
    return draw(link, count, "single", *(tf.constant(x, tf.int64) for x in (1, first)))


@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_random_groups_meet_the_mean_over_all_groups(mode):
    h = locations()

    def mean_ber(rows):
        groups = np.array(list(itertools.combinations(rows[rows.any(1)], 2)))
        gamma = np.sum(np.linalg.svd(groups, compute_uv=False) ** -2.0, 1)
        return stats.norm.sf(np.sqrt(10**0.8 / gamma)).mean()

    channels = vp.load_channels(h, AXES, groups=True)
    (row,) = small_sweep(
        "zf", 8, channels=channels, rel_error=0.01, batch_size=5000, mode=mode
    ).rows
    assert agrees(row, np.mean([mean_ber(rows) for rows in h]))
    assert row.interval_covers == "groups from this set of 2 channels only"


@settings(max_examples=6)
@given(st.integers(1, 3), st.sets(st.integers(0, 5), max_size=2))
def test_every_ordered_group_of_open_locations_is_equally_likely(size, blocked):
    numbers = np.array([0 if n in blocked else n + 1 for n in range(6)])
    h = (numbers[:, None] * np.ones(3)).astype(complex)
    link = Link(size, 3, channels=vp.ChannelSet(h[None].astype(np.complex64)))
    picked = complex_channel(draws(link, 6000).channel).numpy()[..., 0].real
    groups, counts = np.unique(picked, axis=0, return_counts=True)
    assert set(map(tuple, groups)) == set(itertools.permutations(numbers[numbers > 0], size))
    assert stats.chisquare(counts).pvalue > 1e-4
    again = complex_channel(draws(link, 5, first=777).channel).numpy()[..., 0].real
    np.testing.assert_array_equal(again, picked[777:782])


@pytest.mark.parametrize("normalize", ["mean", "user", "user-per-channel"])
def test_blocked_locations_do_not_count_towards_the_power(normalize):
    h = vp.load_channels(1e-5 * locations(), AXES, groups=True, normalize=normalize).h
    assert np.mean(abs(h[locations().any(-1)]) ** 2) == pytest.approx(1, rel=1e-5)
    assert not h[:, 1].any()


@pytest.mark.parametrize("per_user", [False, True])
def test_the_csi_error_follows_the_mean_power_or_each_location_s(per_user):
    channels = vp.ChannelSet(np.array([[[1, 1], [0, 0], [3, 3]]], np.complex64))
    drawn = draws(Link(1, 2, zeta_db=10, csi_per_user=per_user, channels=channels), 20_000)
    h, known = (complex_channel(x).numpy()[:, 0, 0] for x in drawn[:2])
    stated = np.broadcast_to(drawn.error_variance, (1, len(h)))[0]
    for gain in 1, 3:
        variance = 0.1 * (gain**2 if per_user else 5)
        assert np.var((known - h)[h == gain]) == pytest.approx(variance, rel=0.04)
        np.testing.assert_allclose(stated[h == gain], variance, rtol=1e-5)


def test_subcarriers_and_snapshots_are_selected_by_the_names_of_their_axes():
    h = reference.link(12, 2)[1].reshape(3, 4, 2, 2)
    axes = "snapshots,subcarrier,user,antenna"
    chosen = vp.load_channels(h, axes, subcarriers=[0, 3], snapshots=range(1, 3), normalize=None)
    np.testing.assert_allclose(chosen.h, h[1:, [0, 3]].reshape(4, 2, 2), rtol=1e-6)
    with pytest.raises(ValueError, match="selected subcarriers .* limit of 3, got 4"):
        vp.load_channels(h, axes, subcarriers=[4])
    with pytest.raises(ValueError, match="one axis must be called snapshot"):
        vp.load_channels(h, "time,subcarrier,user,antenna", snapshots=[0])


def test_the_command_draws_groups_for_users_and_names_what_it_cannot(tmp_path, capsys):
    np.save(tmp_path / "h.npy", np.concatenate([locations()] * 2, -1))
    words = ["sweep", "--channels", str(tmp_path / "h.npy"), "--axes", AXES, "--precoder", "mmse"]
    words += ["--snr", "0", "--mode", "graph", "--batch-size", "500", "--quiet"]
    assert main([*words, "--users", "2,5", "--select-subcarriers", "0"]) == 0
    assert "random groups from 1 channels x 6 users" in capsys.readouterr().err
    assert main([*words, "--users", "2,5"]) == 2
    assert "channel 1 has only 4 of 6 that are not blocked" in capsys.readouterr().err
    assert main(words) == 2
    assert "draw random groups with --users" in capsys.readouterr().err
