"""State in users' code gives the right BER or a clear message, and correct code gets neither."""

import functools
import itertools
import random
import re

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from sionna import phy

import vp_sionna as vp
from tests.closed_forms import mrt_ber
from tests.helpers import agrees, small_sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def faded(gains):
    """BPSK over real amplitudes `gains(batch_size)`."""

    def link(batch_size, no):
        bits = phy.mapping.BinarySource()([batch_size, 1])
        noise = phy.config.tf_rng.normal([batch_size, 1]) * tf.sqrt(no)
        amplitudes = tf.reshape(tf.cast(gains(batch_size), tf.float32), [-1, 1])
        return bits, amplitudes * (2 * bits - 1) + noise > 0

    return link


def numpy_sources():
    rng, legacy, steps = np.random.default_rng(0), np.random.RandomState(0), itertools.count()
    stored = np.random.default_rng(1).rayleigh(0.5**0.5, (400, 100))
    return {
        "generator": lambda size: rng.rayleigh(0.5**0.5, size),
        "legacy": lambda size: legacy.rayleigh(0.5**0.5, size),
        "sionna": lambda size: phy.config.np_rng.rayleigh(0.5**0.5, size),
        "counter": lambda size: stored[next(steps)],
    }


@pytest.mark.parametrize("source", numpy_sources())
def test_a_model_with_python_state_runs_eagerly_and_meets_the_closed_form(source):
    phy.config.seed = 1
    with pytest.warns(UserWarning) as caught:
        (row,) = vp.sweep(faded(numpy_sources()[source]), 5, progress=False).rows
    assert len(caught) == 1 and "tracing would freeze" in str(caught[0].message)
    assert row.mode == "eager" and agrees(row, mrt_ber(5, 1))


def test_a_rare_choice_is_found_too_and_a_mode_that_was_asked_for_is_refused():
    coin = random.Random(0)
    model = faded(lambda size: np.full(size, 0.1 if coin.random() < 1e-3 else 1.0))
    with pytest.raises(ValueError, match='tracing would freeze.*mode="eager"'):
        vp.sweep(model, 5, mode="graph", progress=False)


@pytest.mark.parametrize("mode", [None, "eager"])
def test_a_model_that_sets_itself_up_in_its_first_call_gets_no_warning(mode):
    fixed = functools.cache(lambda: np.random.default_rng(0).uniform(1, 2))
    (row,) = vp.sweep(faded(lambda size: [fixed()] * size), 0, mode=mode, progress=False).rows
    assert row.mode == (mode or "graph") and agrees(row, stats.norm.sf(fixed()))


@pytest.mark.parametrize("mode", [None, "eager"])
@pytest.mark.parametrize("source", ["generator", "legacy"])
def test_numpy_draws_under_a_model_s_own_tf_function_are_refused(source, mode):
    with pytest.raises(ValueError, match="own tf.function freezes.*remove @tf.function"):
        vp.sweep(tf.function(faded(numpy_sources()[source])), 5, mode=mode, progress=False)


def rayleigh(shape):
    return tf.norm(phy.config.tf_rng.normal([*shape, 2]), axis=-1) * 0.5**0.5


def test_a_correct_model_under_its_own_tf_function_gets_no_warning():
    phy.config.seed = 1
    link = faded(lambda size: rayleigh([size]))

    @tf.function
    def with_an_if(batch_size, no):
        if no > 100:
            no = tf.constant(100.0)
        return link(batch_size, no)

    for model in tf.function(link), with_an_if:
        assert agrees(vp.sweep(model, 5, progress=False).rows[0], mrt_ber(5, 1))


def test_a_model_whose_batch_shares_one_channel_is_warned_of():
    def link(batch_size, no):
        bits = phy.mapping.BinarySource()([batch_size, 20])
        noise = phy.config.tf_rng.normal([batch_size, 20]) * tf.sqrt(no)
        return bits, rayleigh([]) * (2 * bits - 1) + noise > 0

    with pytest.warns(UserWarning, match="not independent, as when they share one channel"):
        vp.sweep(link, 10, max_vectors=100, progress=False)
    vp.sweep(link, 10, max_vectors=10, batch_size=1, progress=False)


@pytest.mark.parametrize("bits", [1, 16])
@pytest.mark.parametrize("cause", ["constant", "every tenth call", "stateless", "half of them"])
def test_a_model_that_uses_the_same_channels_in_each_batch_is_warned_of(cause, bits):
    rng, calls = np.random.default_rng(3), itertools.count()
    stored = rng.rayleigh(0.5**0.5, (40, 200, 1)).astype(np.float32)
    gains = {
        "constant": lambda: stored[0],
        "every tenth call": lambda: stored[next(calls) // 10],
        "stateless": lambda: abs(tf.random.stateless_normal([200, 1], [1, 2])),
        "half of them": lambda: tf.concat([stored[0, :100], rayleigh([100, 1])], 0),
    }

    def link(batch_size, no):
        sent = phy.mapping.BinarySource()([batch_size, bits])
        noise = phy.config.tf_rng.normal([batch_size, bits]) * tf.sqrt(no / 2)
        return sent, gains[cause]() * (2 * sent - 1) + noise > 0

    with pytest.warns(UserWarning) as caught:
        vp.sweep(link, 10, batch_size=200, max_vectors=200, progress=False)
    assert "same places in batch after batch" in str(caught[-1].message)


def test_a_model_in_numpy_alone_runs_eagerly():
    rng = np.random.default_rng(0)

    def link(batch_size, no):
        bits = rng.integers(2, size=(batch_size, 50))
        return bits, 2 * bits - 1 + np.sqrt(no) * rng.normal(size=bits.shape) > 0

    with pytest.warns(UserWarning, match="cannot be traced, so it runs in the slower eager mode"):
        assert agrees(vp.sweep(link, 0, progress=False).rows[0], stats.norm.sf(1))
    with pytest.raises(ValueError, match='cannot be traced.*mode="eager"'):
        vp.sweep(link, 0, mode="graph", progress=False)


def data_sets():
    route = np.linspace(2, 0.5, 3000, dtype=np.float32).reshape(30, 100)
    rows, cycle = (
        iter(tf.data.Dataset.from_tensor_slices(route).repeat()),
        itertools.cycle(route[::7]),
    )
    place = tf.Variable(0)
    return {
        "tf.data": lambda size: next(rows),
        "variable": lambda size: tf.gather(route, place.assign_add(7) % 30),
        "callback": lambda size: tf.numpy_function(lambda: next(cycle), [], tf.float32),
    }


@pytest.mark.parametrize("source", data_sets())
def test_a_model_that_reads_a_data_set_is_warned_of_and_does_not_resume(source, tmp_path):
    """At 40 dB it makes no error, so the other channels do not show at once."""
    options = {"out": tmp_path / "ber.csv", "progress": False}
    for budget in 200, 200:  # A finished file still opens.
        with pytest.warns(UserWarning) as caught:
            vp.sweep(faded(data_sets()[source]), 40, max_vectors=budget, **options)
        assert re.search("not independent.*load_channels", str(caught[0].message))
    saved = options["out"].read_bytes()
    with pytest.warns(UserWarning), pytest.raises(FileExistsError, match="cannot join the saved"):
        vp.sweep(faded(data_sets()[source]), 40, max_vectors=400, **options)
    assert options["out"].read_bytes() == saved


def test_a_spatial_corr_must_draw_anew_for_each_channel():
    rng = np.random.default_rng(0)

    def with_numpy(h):
        return h * rng.uniform(size=(1, 1)).astype(np.complex64)

    def for_all_alike(h):
        return h * tf.cast(tf.random.uniform([]), h.dtype)

    def for_each(h):
        is_weak = phy.config.tf_rng.uniform([tf.shape(h)[0], 1, 1]) < 0.5
        return h * tf.cast(tf.where(is_weak, 0.1, 1.0), h.dtype)

    def partly_alike(h):
        return for_all_alike(for_each(h))

    faults = {with_numpy: "would freeze", tf.function(with_numpy): "own tf.function freezes"}
    faults |= dict.fromkeys([for_all_alike, partly_alike], "not independent")
    for wrong, fault in faults.items():
        with pytest.raises(ValueError, match=f"{fault}.*load_channels"):
            small_sweep("zf", spatial_corr=wrong)
        with pytest.raises(ValueError, match=fault):
            vp.sweep(vp.DownlinkModel(vp.ZFPrecoder(), 2, 2, spatial_corr=wrong), 0)
    phy.config.seed = 1
    (row,) = small_sweep("zf", 20, num_users=1, spatial_corr=for_each).rows
    assert agrees(row, (mrt_ber(0, 1) + mrt_ber(20, 1)) / 2)


def test_a_tensorflow_search_that_draws_with_numpy_is_refused():
    rng = np.random.default_rng(0)

    class Dithered(vp.THPPrecoder):
        def search(self, lower, symbols):
            return super().search(lower, symbols + rng.normal(size=(4, 1, 1)).astype(np.float32))

    class Decorated(Dithered):
        search = tf.function(Dithered.search, autograph=False)

    for kind in Dithered, Decorated:
        with pytest.raises(ValueError, match=f"{kind.__name__}.*freeze.*argument rng"):
            small_sweep(kind())
