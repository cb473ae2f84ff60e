import pickle

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from sionna import phy

import vp_sionna as vp
from tests.helpers import small_sweep, tallies
from tests.own_curves import bpsk


@pytest.mark.parametrize("mode", ["graph", "xla", "eager"])
def test_a_user_s_function_meets_its_closed_form_reproducibly(mode):
    phy.config.seed = 5
    before = phy.config.tf_rng.state.numpy()
    first, second = (
        vp.sweep(bpsk(), ebno_db=[0, 4], rel_error=0.03, mode=mode, progress=False)
        for _ in range(2)
    )
    assert first == second
    np.testing.assert_array_equal(phy.config.tf_rng.state, before)
    curve, ber = first.curve("link"), stats.norm.sf(np.sqrt(2 * 10 ** np.array([0, 0.4])))
    np.testing.assert_allclose(curve["ber"], ber, rtol=0.05)
    np.testing.assert_allclose(curve["bler"], 1 - (1 - ber) ** 20, rtol=0.05)
    assert np.isnan(curve["snr_db"]).all()


def test_a_model_resumes_exactly_and_a_changed_one_is_refused(tmp_path):
    options = {"ebno_db": 4, "progress": False, "out": tmp_path / "ber.csv"}
    vp.sweep(bpsk(), rel_error=0.2, **options)
    resumed = vp.sweep(bpsk(), rel_error=0.05, **options)
    assert tallies(resumed) == tallies(vp.sweep(bpsk(), ebno_db=4, rel_error=0.05, progress=False))
    with pytest.raises(FileExistsError, match="definition"):
        vp.sweep(bpsk(gain=1.1), **options)


def test_a_coded_model_is_recognised_when_built_again(tmp_path):
    for budget in 100, 200:
        model = vp.CodedDownlinkModel(vp.THPPrecoder(), 2, 2, k=20, n=40)
        options = {"max_vectors": budget, "batch_size": 5, "out": tmp_path / "ber.csv"}
        (row,) = vp.sweep(model, 3, progress=False, **options).rows
    assert (row.vectors, row.bits, row.blocks) == (200, 400, 20)
    assert row.ebno_db == pytest.approx(3 - 10 * np.log10(2), abs=1e-6)


def test_a_keras_generator_in_a_model_is_seeded_too():
    error = vp.CSIError(0)

    def link(batch_size, no):
        noisy = error(tf.ones([batch_size, 2, 2], tf.complex64))
        return tf.ones([batch_size, 2, 2]), tf.cast(tf.math.real(noisy) > 0, tf.float32)

    runs = [vp.sweep(link, 0, seed=seed, progress=False) for seed in (1, 1, 2)]
    assert tallies(runs[0]) == tallies(runs[1]) != tallies(runs[2])


def test_llrs_are_not_counted_as_bits():
    def soft(batch_size, no):
        return tf.ones([batch_size, 4]), tf.fill([batch_size, 4], 3.0)

    with pytest.warns(RuntimeWarning, match="bits, not LLRs"):
        assert vp.sweep(soft, 0, progress=False).rows[0].stop == "invalid"


def test_an_unseedable_model_is_warned_of():
    def link(batch_size, no):
        return tf.ones([batch_size, 4]), tf.round(tf.random.uniform([batch_size, 4], seed=1))

    with pytest.warns(UserWarning, match="draws from tf.random"):
        vp.sweep(link, 0, progress=False)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (bpsk(), ValueError, "sweep it over ebno_db"),
        (lambda size, snr: None, TypeError, "must take batch_size"),
        (lambda batch_size, no: tf.ones([batch_size]), ValueError, r"must return \(b, b_hat\)"),
    ],
)
def test_a_model_of_the_wrong_form_is_named(model, error, message):
    with pytest.raises(error, match=message):
        vp.sweep(model, 0, progress=False)


def test_an_eager_model_s_layers_are_seeded_and_other_generators_warned_of():
    error, rng = vp.CSIError(0), np.random.default_rng(0)

    def link(batch_size, no):
        noisy = error(tf.ones([batch_size, 2, 2], tf.complex64))
        return tf.ones([batch_size, 2, 2]), tf.math.real(noisy) > 0

    assert vp.sweep(link, 0, mode="eager", progress=False) == vp.sweep(
        link, 0, mode="eager", progress=False
    )
    with pytest.warns(UserWarning, match="a generator of its own"):
        vp.sweep(
            lambda batch_size, no: list(rng.integers(2, size=(2, batch_size))),
            0,
            mode="eager",
            progress=False,
        )


def test_outputs_of_a_shape_unknown_while_tracing_are_counted():
    def link(batch_size, no):
        bits = tf.ones([batch_size, tf.cast(no, tf.int32) * 5])
        return bits, 0 * bits

    (row,) = vp.sweep(link, 0, max_vectors=100, progress=False).rows
    assert (row.bits, row.ber) == (500, 1)


def test_a_python_if_without_source_is_named():
    namespace = {"tf": tf}
    exec("link = lambda batch_size, no: 2 * [tf.ones([batch_size])] if no > 1 else None", namespace)
    with pytest.raises(ValueError, match="Python if or loop on a tensor"):
        vp.sweep(namespace["link"], 0, progress=False)


def test_sionna_s_double_precision_reaches_names_saved_models_and_workers(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(phy.config, "precision", "double")
        model = vp.DownlinkModel(vp.THPPrecoder(), 2, 2)
        assert small_sweep("thp", 0).rows[0].precision == "double"
    model.save(tmp_path / "link.keras")
    for copy in keras.saving.load_model(tmp_path / "link.keras"), pickle.loads(pickle.dumps(model)):
        assert copy(2, 0.0)[0].dtype == tf.float64
