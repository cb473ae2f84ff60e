import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import vp_sionna as vp
from tests import reference
from vp_sionna.sampling import draws
from vp_sionna.sampling.philox import Streams
from vp_sionna.spec.link import Link


def draw(link, first, count, seed=1):
    numbers = (tf.constant(number, tf.int64) for number in (seed, first))
    return [np.asarray(x) for x in draws.draw(link, count, "single", *numbers)[:4]]


@pytest.mark.parametrize("first", [0, 2**33])
@pytest.mark.parametrize("stored", [False, True])
def test_a_draw_depends_on_its_index_and_not_on_its_batch(first, stored):
    channels = (
        vp.load_channels(reference.link(9, 1, 3)[1], "batch,user,antenna") if stored else None
    )
    link = Link(1, 3, 4, block_length=3, zeta_db=10, channels=channels)
    for whole, part in zip(draw(link, first, 3000), draw(link, first + 1777, 5)):
        np.testing.assert_array_equal(whole[..., 1777:1782], part)


@pytest.mark.parametrize("xla", [False, True])
def test_the_streams_are_those_of_tensorflow_s_kernels(xla):
    seed, first, count = 2**32 - 5, 2**33 + 1, 500

    @tf.function(jit_compile=xla)
    def ours(seed, first):
        streams = Streams(seed, first, count)
        return tf.stack(streams.normal_pairs(3, 4), 1), streams.indices(3, 1001)[0]

    def position(counts_per_draw):
        counter = np.uint64([first * counts_per_draw, 3])
        return {"key": np.uint64([seed]), "counter": counter, "alg": 1}

    normals, indices = ours(tf.constant(seed, tf.int64), tf.constant(first, tf.int64))
    expected = tf.raw_ops.StatelessRandomNormalV2(shape=[count, 8], **position(2))
    np.testing.assert_allclose(np.reshape(normals, (8, count)).T, expected, atol=1e-5)
    limits = {"minval": np.int64(0), "maxval": np.int64(1001)}
    expected = tf.raw_ops.StatelessRandomUniformIntV2(shape=[count, 2], **position(1), **limits)
    np.testing.assert_array_equal(indices, expected[:, 0])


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
