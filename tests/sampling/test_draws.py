import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import vp_sionna as vp
from tests import reference
from vp_sionna.sampling.draws import DrawSource, Link


def draw(link, first, count, seed=1):
    return [x.numpy() for x in DrawSource(link, seed)(tf.constant(first, tf.int64), count)]


@pytest.mark.parametrize("first", [0, 2**33])
@pytest.mark.parametrize("stored", [False, True])
def test_a_draw_depends_on_its_index_and_not_on_its_batch(first, stored):
    channels = (
        vp.load_channels(reference.link(9, 1, 3)[1], "batch,user,antenna") if stored else None
    )
    link = Link(1, 3, 4, block_length=3, zeta_db=10, channels=channels)
    for whole, part in zip(draw(link, first, 3000), draw(link, first + 1777, 5)):
        np.testing.assert_array_equal(whole[..., 1777:1782], part)


def test_draws_have_their_laws_and_are_independent():
    channel, known, cells, noise = draw(Link(2, 2, 4, zeta_db=10), 0, 20_000)
    other_seed = draw(Link(2, 2, 4), 0, 20_000, seed=2)[3]
    parts = [channel[:, :2] * 2**0.5, (known - channel)[:, :2] * 20**0.5, noise, other_seed]
    normals = np.concatenate([part.reshape(-1, 20_000) for part in parts])
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert stats.chisquare(np.bincount(cells.astype(int).ravel(), minlength=4)).pvalue > 1e-3
    rows = np.concatenate([normals, cells[:, 0]])
    rows = np.concatenate([rows[:, 1:], rows[:, :-1]])  # with each draw's predecessor
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.035
