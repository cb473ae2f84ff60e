"""A user's search, as a NumPy function or as a subclass."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep, tallies

BUDGET = {"rel_error": 0, "max_vectors": 1000}
SOURCE = """
import numpy as np
REACH, SETTINGS, calls = 9, {"margin": 9}, []
def bounded(t):
    return np.clip(t, -min(REACH, SETTINGS["margin"]), 9)
def search(lower, symbols, tau):
    calls.append(1)  # A comment.
    return bounded(np.zeros(symbols.shape, int))
"""


def thp(lower, symbols, tau):
    t = np.zeros_like(symbols)
    for k in range(symbols.shape[1]):
        ideal = -np.sum(lower[:, k] * (symbols + tau * t), 1) / lower[:, k, k]
        t[:, k] = np.rint(ideal / tau)
    return t, symbols.shape[1]


def dithered(lower, symbols, tau, rng):
    return thp(lower, symbols + 0.3 * rng.normal(size=symbols.shape), tau)[0].astype(np.int8)


class Dithered(vp.THPPrecoder):
    def search(self, lower, symbols, rng):
        noise = rng.normal(tf.shape(symbols), stddev=0.3, dtype=symbols.dtype)
        return tf.cast(super().search(lower, symbols + noise).perturbation, tf.int64)


@pytest.mark.parametrize(
    "options",
    [{"ordering": "sorted", "user_gains": [1, 0, 2]}, {"reduction": "lll", "regularization": 0}],
)
def test_a_function_gives_the_outputs_and_gradients_of_the_built_in_search(options, untraced):
    s, h = reference.link(24, 3)
    s, h = s.reshape(6, 4, 3) + 0.01 + 0.02j, tf.constant(h[:6, None])

    def outputs(precoder):
        with tf.GradientTape() as tape:
            tape.watch(h)
            sent = precoder.precode(s, h, 0.01)
        return *sent, tape.gradient(sent.gamma, h)

    own, expected = vp.FunctionPrecoder(thp, **options), outputs(vp.THPPrecoder(**options))
    for found in outputs(own), tf.function(lambda: outputs(own))():
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize(
    "sampling", [pytest.param("plain", marks=pytest.mark.system), "importance"]
)
@pytest.mark.filterwarnings("ignore:.*upper limit")
def test_a_sweep_finds_a_mode_that_works_beside_compiled_curves(sampling):
    mode = "xla" if sampling == "plain" else "graph"
    curves = {"own": vp.FunctionPrecoder(thp), "built in": "thp"}
    own, built_in = small_sweep(curves, 12, mode=mode, sampling=sampling, **BUDGET).rows
    assert own.tally == pytest.approx(built_in.tally, rel=1e-3)


@pytest.mark.parametrize("make", [lambda: vp.FunctionPrecoder(dithered), Dithered])
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_a_random_search_repeats_its_counts_and_resumes(make, form, tmp_path, monkeypatch):
    monkeypatch.setenv("VP_SIONNA_FORM", form)
    small_sweep(make(), 12, out=tmp_path / "a.csv", **BUDGET | {"max_vectors": 500})
    resumed = small_sweep(make(), 12, out=tmp_path / "a.csv", **BUDGET)
    assert tallies(resumed) == tallies(small_sweep(make(), 12, **BUDGET))
    s, h = reference.link(1, 2)
    many = np.repeat(s, 400, 0), h
    first, second = (make().precode(*many, no).perturbation for no in (0.01, 0.010001))
    assert np.any(first != first[0]) and np.any(first != second)


def test_a_search_that_seeds_itself_is_warned_of():
    def unseeded(lower, symbols, tau):
        return dithered(lower, symbols, tau, np.random.default_rng())

    with pytest.warns(UserWarning, match="not reproducible.*search the argument rng"):
        small_sweep(vp.FunctionPrecoder(unseeded), 0, **BUDGET)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda s: s.T * 0, r"\[N, K\] = \(\d+, 4\), got the shape \(4, \d+\)"),
        (lambda s: None, "got None"),
        (lambda s: [0 * s, 1], "got a list of 2"),
        (lambda s: (0 * s, 1, 2), "got a tuple of 3"),
        (lambda s: s, r"0.707107 in it.*t itself"),
        (lambda s: s * np.nan, "with nan in it"),
        (lambda s: s * 0j, "real t.*complex128"),
        (lambda s: (0 * s, -1), "nodes as one number"),
        (lambda s: (0 * s, [1, 2]), r"nodes.*shape \(2,\)"),
    ],
)
def test_a_wrong_answer_is_named(answer, message):
    def mine(lower, symbols, tau):
        return answer(symbols)

    with pytest.raises(ValueError, match=f"the search mine .*{message}"):
        small_sweep(vp.FunctionPrecoder(mine), 10)


def test_a_late_exception_arrives_as_it_was_raised():
    def fragile(lower, symbols, tau):
        return 0 * symbols * {313: 1, 512: 1}[len(symbols)]

    with pytest.raises(
        KeyError, match=r"500\nRaised by the search fragile, given lower \(500, 4, 4"
    ):
        small_sweep(vp.FunctionPrecoder(fragile), 10, mode=None)


def test_misuse_is_met_with_its_mend():
    with pytest.raises(TypeError, match="function of .lower, symbols, tau.*partial"):
        vp.FunctionPrecoder(lambda lower, symbols: 0)
    with pytest.raises(TypeError, match="goes into vp.FunctionPrecoder"):
        small_sweep(thp)
    with pytest.raises(ValueError, match="XLA cannot compile the NumPy search thp"):
        tf.function(vp.FunctionPrecoder(thp), jit_compile=True)(*reference.link(2, 2), 0.1)
    with pytest.raises(ValueError, match=r"'dithered' returns t alone.*\(t, nodes\)"):
        small_sweep(vp.FunctionPrecoder(dithered), measure="nodes")


def test_only_an_edit_that_changes_t_cannot_resume_its_file(tmp_path):
    def run(old="", new=""):
        names = {"__name__": "__main__"}
        exec(SOURCE.replace(old, new), names)
        small_sweep(vp.FunctionPrecoder(names["search"]), 0, out=tmp_path / "a.csv", **BUDGET)

    run()
    for edit in ("# A comment.", "# Another."), ("int))", "float))"), ("= 9,", "= 8,"):
        run(*edit)
    with pytest.raises(FileExistsError, match="'search' or its link no longer computes"):
        run("= 9,", "= -1,")


def test_a_partial_s_numbers_are_options_and_a_saved_model_loads(tmp_path):
    def scaled(lower, symbols, tau, gain):
        return thp(gain * lower, symbols, tau)

    layer = vp.FunctionPrecoder(functools.partial(scaled, gain=2), ordering="sorted")
    results = small_sweep(layer, 0, **BUDGET)
    assert results.select(gain=2).labels == ["scaled:gain=2,ordering=sorted"]

    inputs = [keras.Input(shape, dtype="complex64") for shape in ([2], [2, 2])]
    model = keras.Model(inputs, vp.FunctionPrecoder(thp)(*inputs, 0.1))
    model.save(tmp_path / "a.keras")
    loaded = keras.saving.load_model(tmp_path / "a.keras", custom_objects={"thp": thp})
    s, h = reference.single(*reference.link(5, 2))
    np.testing.assert_allclose(loaded([s, h])[0], vp.THPPrecoder()(s, h, 0.1)[0], atol=1e-5)


@pytest.mark.parametrize(
    "form",
    [lambda t: tf.cast(t, tf.int8), lambda t: tf.cast(t, tf.half), tf.unstack, lambda t: (t, 7)],
)
def test_a_subclass_may_return_bare_t(form):
    class Bare(vp.THPPrecoder):
        def search(self, lower, symbols):
            return form(super().search(lower, symbols).perturbation)

    s, h = reference.link(20, 2)
    found, expected = (kind().precode(s, h, 0.01) for kind in (Bare, vp.THPPrecoder))
    np.testing.assert_allclose(found.x, expected.x)
    np.testing.assert_allclose(found.leaf_metrics, expected.leaf_metrics)


@pytest.mark.parametrize("form", [tf.transpose, lambda t: t[0], lambda t: None, lambda t: t > 0])
def test_a_subclass_s_wrong_t_is_named(form):
    class Wrong(vp.Precoder):
        def search(self, lower, symbols):
            return form(symbols)

    with pytest.raises((TypeError, ValueError), match="Wrong.search must return t in the shape"):
        Wrong()(*reference.link(20, 2), 0.01)
