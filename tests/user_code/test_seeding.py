"""Every kind of users' code is seeded alike, so a broken sweep gives an unbroken one's counts."""

import cloudpickle
import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, stats
from sionna import phy

import vp_sionna as vp
from tests.closed_forms import mrt_ber
from tests.helpers import agrees, small_sweep, tallies
from tests.released_own_code import NoisyChannel, numpy_thp
from vp_sionna.sweeping import pools
from vp_sionna.user_code import seeding

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def shadowing(h, rng):
    decibels = rng.normal([tf.shape(h)[0], h.shape[1], 1], stddev=4.0)
    return h * tf.cast(10 ** (decibels / 20), h.dtype)


def phase_errors(h, rng):
    return h * tf.exp(tf.complex(0.0, rng.normal(tf.shape(h), stddev=0.2)))


def from_sionna(function):
    return lambda h: function(h, phy.config.tf_rng)


class WithErrorLayer(vp.THPPrecoder):
    def __init__(self, **options):
        super().__init__(**options)
        self.error = vp.CSIError(10, channel_power=1)

    def call(self, s, h, no):
        return super().call(s, self.error(h), no)


class DitheredBySionna(vp.THPPrecoder):
    def search(self, lower, symbols):
        noise = phy.config.tf_rng.normal(tf.shape(symbols), stddev=0.3)
        return super().search(lower, symbols + noise).perturbation


def numpy_with_sionna(lower, symbols, tau):
    return numpy_thp()(lower, symbols + 0.3 * phy.config.tf_rng.normal(symbols.shape).numpy(), tau)


def model_with_rng(batch_size, no, rng):
    bits = tf.round(rng.uniform([batch_size, 8]))
    return bits, 2 * bits - 1 + tf.sqrt(no) * rng.normal([batch_size, 8]) > 0


def downlink(**link):
    return {"precoders": vp.DownlinkModel(vp.ZFPrecoder(), 2, 2, **link), "num_users": None}


KINDS = {
    "spatial_corr with rng": lambda: {"precoders": "zf", "spatial_corr": shadowing},
    "spatial_corr with Sionna": lambda: {"precoders": "zf", "spatial_corr": from_sionna(shadowing)},
    "csi with rng": lambda: {"precoders": "zf", "csi": phase_errors},
    "csi with Sionna": lambda: {"precoders": "zf", "csi": from_sionna(phase_errors)},
    "csi as a layer": lambda: {"precoders": "zf", "csi": vp.CSIError(10, channel_power=1)},
    "override with Sionna": lambda: {"precoders": NoisyChannel(), "rate": True},
    "override with a layer": lambda: {"precoders": WithErrorLayer()},
    "search with Sionna": lambda: {"precoders": DitheredBySionna()},
    "importance": lambda: {"precoders": DitheredBySionna(), "sampling": "importance"},
    "compiled": lambda: {"precoders": DitheredBySionna(), "mode": "xla"},
    "NumPy search": lambda: {"precoders": vp.FunctionPrecoder(numpy_with_sionna)},
    "model with rng": lambda: {"precoders": model_with_rng, "num_users": None},
    "spatial_corr in a model": lambda: downlink(spatial_corr=shadowing),
}
SLOW = "importance", "compiled", "override with Sionna", "spatial_corr in a model"


@pytest.fixture
def as_on_a_worker(monkeypatch):
    """`as_on_a_worker(change)` has later sweeps sample with copies, made after `change()`."""
    start = pools.LocalPool.start

    def use(change=lambda: None):
        def start_copies(pool, samplers):
            packed = cloudpickle.dumps(samplers)
            change()
            start(pool, cloudpickle.loads(packed))

        monkeypatch.setattr(pools.LocalPool, "start", start_copies)

    return use


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.system] if x in SLOW else []) for x in KINDS]
)
def test_a_sweep_that_stops_within_a_batch_and_goes_on_elsewhere_is_as_if_unbroken(
    kind, tmp_path, as_on_a_worker
):
    def run(budget, **options):
        phy.config.seed = budget  # The user's own seed has no part in the counts.
        before = phy.config.tf_rng.state.numpy()
        results = small_sweep(**KINDS[kind](), snr_db=8, rel_error=0, max_vectors=budget, **options)
        if "model" not in kind:
            np.testing.assert_array_equal(phy.config.tf_rng.state, before)
        return results.rows[0].tally

    first, unbroken = run(730, out=tmp_path / "ber.csv"), run(1460)
    as_on_a_worker()
    assert run(1460, out=tmp_path / "ber.csv") == pytest.approx(unbroken, rel=1e-9)
    assert unbroken != pytest.approx(2 * np.array(first))


def test_each_batch_and_each_seed_draws_anew():
    def own_fading(h):
        return tf.cast(phy.utils.complex_normal(tf.shape(h)), h.dtype)

    options = {"num_users": 1, "spatial_corr": own_fading, "rel_error": 0, "batch_size": 100}
    runs = [small_sweep("zf", 20, max_vectors=10_000, seed=seed, **options) for seed in (1, 2)]
    assert tallies(runs[0]) != tallies(runs[1])
    assert agrees(runs[0].merge(runs[1]).rows[0], mrt_ber(20, 1))


def test_shadowing_meets_the_mean_of_the_closed_form_and_ages_with_the_channel():
    expected, _ = integrate.quad(lambda x: mrt_ber(15 + x, 1) * stats.norm.pdf(x, 0, 4), -30, 30)
    (row,) = small_sweep("zf", 15, num_users=1, spatial_corr=shadowing, rel_error=0.03).rows
    assert agrees(row, expected)
    options = {"num_users": 1, "csi_correlation": 0.99999, "rel_error": 0.03}
    assert agrees(small_sweep("zf", 15, spatial_corr=shadowing, **options).rows[0], expected)
    with pytest.raises(ValueError, match="treat the two differently; give it an argument rng"):
        small_sweep("zf", 15, spatial_corr=from_sionna(shadowing), **options)


@pytest.mark.parametrize("seed", [None, 1])
def test_tf_random_gets_one_warning_and_resumes_only_if_its_draws_are_new(seed, tmp_path):
    def faded(h):
        return h * tf.cast(tf.random.uniform([tf.shape(h)[0], 1, 1], 1, 2, seed=seed), h.dtype)

    def run(budget):
        with pytest.warns(UserWarning, match="spatial_corr draws from tf.random") as caught:
            options = {"spatial_corr": faded, "rel_error": 0, "out": tmp_path / "ber.csv"}
            results = small_sweep("zf", 8, max_vectors=budget, **options)
        assert len(caught) == 1
        return results.rows[0].vectors

    tf.random.set_seed(None)  # Another test may have set the global seed.
    assert run(500) == run(500) == 500
    if seed is None:
        assert run(1000) == 1000
    else:
        with pytest.raises(FileExistsError, match="new draws cannot join the saved ones"):
            run(1000)


def test_a_numpy_search_with_a_generator_of_its_own_does_not_resume(tmp_path):
    def run(budget):
        rng = np.random.default_rng(0)
        search = vp.FunctionPrecoder(lambda lower, symbols, tau: rng.poisson(0.1, symbols.shape))
        with pytest.warns(UserWarning, match="a generator of its own"):
            small_sweep(search, 8, rel_error=0, max_vectors=budget, out=tmp_path / "ber.csv")

    run(500)
    with pytest.raises(FileExistsError, match="new draws cannot join the saved ones"):
        run(1000)


PERIOD = 1.0


def reads_a_global(lower, symbols, tau):
    return numpy_thp(PERIOD)(lower, symbols, tau)


def model_reads_a_global(batch_size, no):
    return model_with_rng(batch_size, PERIOD * no, phy.config.tf_rng)


@pytest.mark.parametrize("is_model", [False, True])
def test_a_worker_with_other_code_is_refused(is_model, as_on_a_worker, monkeypatch):
    as_on_a_worker(lambda: monkeypatch.setitem(globals(), "PERIOD", 1.2))
    with pytest.raises(ValueError, match="computes something else on a worker"):
        if is_model:
            vp.sweep(model_reads_a_global, 5, progress=False)
        else:
            small_sweep(vp.FunctionPrecoder(reads_a_global))


def test_generators_are_seeded_whatever_tensorflow_calls_their_state(monkeypatch):
    def renamed(generator, *arguments, **keywords):
        return tf.Variable(*arguments, **keywords | {"name": "philox_counter"})

    def run(seed):
        generator = tf.random.Generator.from_seed(seed)
        assert "StateVar" not in generator.state.name
        return vp.sweep(lambda batch_size, no: model_with_rng(batch_size, no, generator), 5)

    monkeypatch.setattr(tf.random.Generator, "_create_variable", renamed)
    for name in "_state_names", "_spare_generator":
        monkeypatch.setattr(seeding, name, getattr(seeding, name).__wrapped__)
    assert run(1) == run(2)
