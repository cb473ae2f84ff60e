"""Saved results go on only with the precoder or model that made them."""

import dataclasses
import functools
import shutil
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from sionna import phy

import vp_sionna as vp
from tests import released_own_code
from tests.helpers import small_sweep, tallies
from tests.own_curves import Dithered, Rounding, Unchanged, bpsk
from tests.released_own_code import eager_bpsk, numpy_thp, power_control, traced_bpsk
from vp_sionna.backend.graphs import GraphCache
from vp_sionna.lattice import fse
from vp_sionna.results.replay import Replay

DATA = Path(__file__).parents[1] / "data"
CHANGED = "no longer computes what it did"
SHORT = {"rel_error": 0, "max_vectors": 500}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "ber.csv"


def test_a_precoder_with_other_weights_or_code_is_refused(out, monkeypatch):
    small_sweep(Rounding(), rel_error=0.5, out=out)
    assert tallies(small_sweep(Rounding(), out=out)) == tallies(small_sweep(Rounding()))
    trained = Rounding()
    trained.threshold.assign(0.5)
    with pytest.raises(FileExistsError, match="code or weights have changed"):
        small_sweep(trained, out=out)

    def rewired(self, lower, symbols):
        shifts = -tf.cast(tf.cast(self.threshold, symbols.dtype) > symbols, symbols.dtype)
        return vp.SearchResult(shifts, 0 * symbols[:1], 0)

    monkeypatch.setattr(Rounding, "search", rewired)
    with pytest.raises(FileExistsError, match="code or weights have changed"):
        small_sweep(Rounding(), out=out)


def test_own_curves_of_format_1_go_on_if_they_reproduce_their_counts(out):
    shutil.copy(DATA / "own-curves-format-1.csv", out)
    correlation = phy.channel.KroneckerModel(phy.channel.exp_corr_mat(0.5j, 2))
    model = vp.DownlinkModel(vp.THPPrecoder(), 2, 2, zeta_db=20, spatial_corr=correlation)
    curves, trained = {"own": Rounding(), "link": bpsk(), "model": model}, Rounding()
    trained.threshold.assign(0.5)
    options = {"ebno_db": [0, 4], "spatial_corr": correlation, "rel_error": 0, "max_vectors": 1500}
    for change in {"own": trained}, {"link": bpsk(1.1)}:
        with pytest.raises(FileExistsError, match=CHANGED):
            small_sweep(curves | change, None, out=out, **options)
    resumed = tallies(small_sweep(curves, None, out=out, **options))
    for key, tally in tallies(small_sweep(curves, None, **options)).items():
        assert resumed[key] == pytest.approx(tally, rel=1e-5)


def test_own_curves_of_format_2_go_on_too(out):
    shutil.copy(DATA / "own-curves-format-2.csv", out)
    options = {
        "precoders": [Rounding(), Unchanged()],
        "rate": True,
        "rel_error": 0,
        "max_vectors": 1500,
    }
    resumed = tallies(small_sweep(out=out, **options))
    for key, tally in tallies(small_sweep(**options)).items():
        assert resumed[key] == pytest.approx(tally, rel=1e-5)


def test_released_random_searches_go_on_although_their_numbers_are_others(out):
    shutil.copy(DATA / "random-searches-format-1.csv", out)
    options = {"snr_db": [8, 14], "rel_error": 0, "max_vectors": 2000, "batch_size": None}

    class Worse(Dithered):
        def search(self, lower, symbols, rng):
            return super().search(lower, symbols, rng) + 1

    Worse.__name__ = "Dithered"
    with pytest.raises(FileExistsError, match=CHANGED):
        small_sweep({"tensorflow": Worse()}, out=out, **options)
    resumed = small_sweep({"tensorflow": Dithered()}, out=out, **options)
    assert resumed.curve("tensorflow")["vectors"].tolist() == [2000, 2000]


def test_a_model_with_random_constants_is_told_why_it_cannot_go_on(out):
    def interleaved(seed):
        interleaver, inner = phy.fec.interleaving.RandomInterleaver(seed), bpsk()
        return lambda batch_size, ebno_db: [interleaver(x) for x in inner(batch_size, ebno_db)]

    options = {"ebno_db": 0, "out": out, "progress": False}
    assert vp.sweep(interleaved(1), **options) == vp.sweep(interleaved(1), **options)
    with pytest.raises(FileExistsError, match="give a RandomInterleaver or Scrambler its seed"):
        vp.sweep(interleaved(None), **options)


def numpy_search(value):
    return {"precoders": {"mine": vp.FunctionPrecoder(numpy_thp(value))}}


def rare_edit(value):
    """It changes one vector in some hundreds."""

    def search(lower, symbols, tau):
        is_rare = lower[:, 0, 0] > 3.5
        return numpy_thp()(lower, symbols, tau) + (value > 1) * is_rare[:, None]

    return {"precoders": {"mine": vp.FunctionPrecoder(search)}}


def through_python(value):
    def scaled(h):
        return tf.ensure_shape(tf.numpy_function(lambda x: x * value, [h], h.dtype), h.shape)

    return {"precoders": {"mine": "mmse"}, "spatial_corr": scaled}


def in_a_model(value):
    return {"precoders": {"mine": vp.DownlinkModel(vp.FunctionPrecoder(numpy_thp(value)), 2, 2)}}


EDITS = {
    "numpy search": numpy_search,
    "rare edit": rare_edit,
    "spatial_corr": lambda x: {"precoders": {"mine": "mmse"}, "spatial_corr": power_control(x)},
    "python in a spatial_corr": through_python,
    "csi": lambda x: {"precoders": {"mine": "mmse"}, "csi": lambda h: h + 0.1 * x * h[:, ::-1]},
    "eager model": lambda x: {"precoders": {"mine": eager_bpsk(x)}, "mode": "eager"},
    "traced model": lambda x: {"precoders": {"mine": traced_bpsk(x)}},
    "search in a model": in_a_model,
}


def run(arguments, **options):
    is_model = not isinstance(arguments["precoders"]["mine"], str | vp.Precoder)
    return small_sweep(**{"num_users": None if is_model else 2} | SHORT | arguments | options)


def elsewhere(monkeypatch):
    """Pretend that the package has been upgraded, which changes all stamps."""
    monkeypatch.setattr(vp, "__version__", "99.0")


@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_is_refused_whether_the_file_is_finished_extended_or_merged(kind, out):
    saved = run(EDITS[kind](1.0), out=out)
    before, edited = out.read_bytes(), EDITS[kind](1.1)
    for budget in 500, 1000:
        with pytest.raises(FileExistsError, match="'mine'.*changed.*--overwrite"):
            run(edited, out=out, max_vectors=budget)
    assert out.read_bytes() == before
    with pytest.raises(ValueError, match="cannot merge.*'mine'"):
        saved.merge(run(edited, seed=2))
    assert saved.merge(run(EDITS[kind](1.0), seed=2)).rows[0].vectors == 1000


@pytest.mark.parametrize("kind", ["numpy search", "spatial_corr", "csi", "traced model"])
def test_after_an_upgrade_the_replay_tells_the_same_code_from_an_edit(kind, out, monkeypatch):
    saved = run(EDITS[kind](1.0), out=out)
    elsewhere(monkeypatch)
    with pytest.raises(FileExistsError, match=f"'mine' or its link {CHANGED}"):
        run(EDITS[kind](1.3), out=out)
    merged = saved.merge(run(EDITS[kind](1.0), snr_db=[6, 12, 18], seed=2))
    assert len({(row.definition, row.channel) for row in merged.rows}) == 1
    unbroken = run(EDITS[kind](1.0), max_vectors=1000)
    assert run(EDITS[kind](1.0), out=out, max_vectors=1000) == unbroken


def test_an_edit_to_a_built_in_search_is_refused(out, monkeypatch):
    small_sweep("fse", out=out, **SHORT)
    monkeypatch.setattr("vp_sionna.sampling.steps.shared_graphs", GraphCache())
    monkeypatch.setattr(fse, "full_expansion", fse.single_expansion)
    with pytest.raises(FileExistsError, match=f"'fse' or its link {CHANGED}"):
        small_sweep("fse", out=out, **SHORT)


def test_memo_tables_counters_and_new_objects_are_no_edit(out):
    memo = {}

    def remembering(lower, symbols, tau):
        key = lower.tobytes() + symbols.tobytes()
        return memo.setdefault(key, numpy_thp()(lower, symbols, tau))

    calls, energy = tf.Variable(0), tf.Variable(0.0)

    class Counting(vp.THPPrecoder):
        def __init__(self, rounding, helper, **options):
            super().__init__(**options)
            self.rounding, self.helper = rounding, helper

        def search(self, lower, symbols):
            calls.assign_add(1), energy.assign_add(tf.reduce_sum(symbols**2))
            return self.rounding(super().search(lower, symbols).perturbation)

    def curves():
        counting = Counting(lambda t: tf.round(t), keras.layers.Identity())
        return [vp.FunctionPrecoder(remembering), counting]

    small_sweep(curves(), out=out, **SHORT)
    longer = SHORT | {"max_vectors": 1000}
    assert small_sweep(curves(), out=out, **longer) == small_sweep(curves(), **longer)


def test_the_check_costs_about_a_batch_however_long_the_points_are(out):
    seen = []

    def counted(lower, symbols, tau):
        seen.append(len(symbols))
        return np.zeros_like(symbols)

    options = {"snr_db": [0, 5, 10], "rel_error": 0, "max_vectors": 100_000, "batch_size": None}
    (row, *_) = small_sweep(vp.FunctionPrecoder(counted), out=out, **options).rows
    seen.clear()
    small_sweep(vp.FunctionPrecoder(counted), out=out, **options)
    assert sum(seen) < 1.2 * row.batch_size


def test_a_model_is_checked_on_its_saved_batch_and_at_its_saved_snr(out):
    run(EDITS["eager model"](1.0), out=out)
    others = {"out": out, "snr_db": 30, "batch_size": 20}
    with pytest.raises(FileExistsError, match=CHANGED):
        run(EDITS["eager model"](1.02), **others)
    assert len(run(EDITS["eager model"](1.0), **others).rows) == 3


def test_a_merge_says_when_it_cannot_compare_a_model():
    low, high = (run(EDITS["eager model"](1.0), snr_db=x, seed=x) for x in (0, 5))
    with pytest.warns(UserWarning, match="replayed at other SNRs"):
        assert len(low.merge(high).rows) == 2


def test_an_edit_to_a_model_s_highest_point_alone_is_refused(out):
    def capped(most_db):
        link = eager_bpsk()
        return lambda batch_size, snr_db: link(batch_size, min(snr_db, most_db))

    options = {"out": out, "mode": "eager", "max_vectors": 200, "progress": False}
    vp.sweep(capped(99), [0, 3], **options)
    vp.sweep(capped(99), [9, 14], **options)
    with pytest.raises(FileExistsError, match=CHANGED):
        vp.sweep(capped(10), [0, 3], **options)


@pytest.mark.filterwarnings("ignore:.*cannot seed")
def test_long_runs_of_an_unseeded_model_are_merged_only_if_their_points_agree():
    def run(gain, seed):
        rng = np.random.default_rng(seed)

        def link(batch_size, no):
            return np.ones([batch_size, 1]), gain + no**0.5 * rng.normal(size=(batch_size, 1)) > 0

        options = {"mode": "eager", "rel_error": 0, "max_vectors": 20_000, "progress": False}
        return vp.sweep(link, 0, seed=seed, **options)

    first = run(1.0, 1)
    assert first.merge(run(1.0, 2)).rows[0].vectors == 40_000
    with pytest.raises(ValueError, match="cannot merge runs of other code"):
        first.merge(run(1.2, 2))


MANY_VARIABLES = """
import sys, keras, tensorflow as tf, vp_sionna as vp
keras.utils.set_random_seed(1)
gains = [tf.Variable(1 + n / 100) for n in range(8)]
generators = [tf.random.Generator.from_non_deterministic_state() for _ in gains]

def link(batch_size, no):
    draws = [gain * rng.normal([batch_size, 9]) for gain, rng in zip(gains, generators)]
    noise = sum(n * x for n, x in enumerate(draws))
    return tf.ones_like(noise), 10 + noise * no**0.5 > 0

vp.sweep(link, 0, rel_error=0, max_vectors=int(sys.argv[1]), out=sys.argv[2], progress=False)
"""


@pytest.mark.system
def test_weights_and_generators_are_taken_in_the_same_order_in_each_process(out):
    unbroken = out.with_name("unbroken.csv")
    for budget, path in ("200", out), ("400", out), ("400", unbroken):
        subprocess.run([sys.executable, "-c", MANY_VARIABLES, budget, path], check=True)
    assert vp.Results.load(out) == vp.Results.load(unbroken)


@functools.cache
def released_sweeps():
    return released_own_code.sweeps()


@pytest.mark.parametrize("release", ["933c62f", pytest.param("8bcaa1d", marks=pytest.mark.system)])
@pytest.mark.parametrize("name", ["precoders", "fading", "models", "eager", "importance", "long"])
def test_released_files_resume_and_are_then_guarded_by_a_replay(name, release, out):
    shutil.copy(DATA / f"own-code/{name}-{release}.csv", out)
    saved, arguments = vp.Results.load(out), released_own_code.RUN | released_sweeps()[name]
    arguments["max_vectors"] += 500
    resumed = vp.sweep(**arguments, out=out)
    for old, new in zip(saved.rows, resumed.rows, strict=True):
        assert new.vectors == old.vectors + 500 and new.replay and not old.replay
    assert vp.sweep(**arguments, out=out) == resumed


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("precoders", lambda: {"precoders": {"numpy": vp.FunctionPrecoder(numpy_thp(1.1))}}),
        ("long", lambda: {"precoders": {"numpy": vp.FunctionPrecoder(numpy_thp(1.5))}}),
        ("fading", lambda: {"spatial_corr": power_control(10.0)}),
        ("eager", lambda: {"precoders": {"eager": eager_bpsk(1.1)}}),
    ],
)
def test_released_files_refuse_an_edit(name, edit, out):
    shutil.copy(DATA / f"own-code/{name}-933c62f.csv", out)
    with pytest.raises(FileExistsError, match=CHANGED):
        vp.sweep(**released_own_code.RUN | released_sweeps()[name] | edit(), out=out)


def test_a_released_file_with_users_code_is_resumed_once_before_it_is_merged():
    saved = vp.Results.load(DATA / "own-code/fading-933c62f.csv")
    today = vp.sweep(**released_own_code.RUN | released_sweeps()["fading"], seed=2)
    with pytest.raises(ValueError, match="earlier release; resume its file once"):
        saved.merge(today)


def test_a_damaged_replay_is_named(out):
    rows = small_sweep("zf", **SHORT).rows
    vp.Results([dataclasses.replace(row, replay="draws=") for row in rows]).save(out)
    with pytest.raises(ValueError, match="replay holds 'draws=', which is no replay"):
        small_sweep("zf", out=out, **SHORT)


@given(st.integers(0, 2**32), st.integers(1, 5000), st.floats(-12, 6))
def test_a_replay_agrees_with_its_own_text_and_with_new_draws_only_if_chaotic(seed, draws, scale):
    def replay(terms, **kind):
        sums = {"draws": draws, "gamma_sum": terms.sum(), "gamma_sum_sq": terms @ terms}
        return Replay(sums, **kind)

    first, second = 10**scale * np.random.default_rng(seed).exponential(size=(2, draws))
    saved = Replay.read(str(replay(first, platform="here")))
    assert saved.agrees_with(replay(first, platform="here"))
    assert saved.agrees_with(replay(first * (1 + 1e-4), platform="there"))
    assert saved.agrees_with(replay(second, platform="there", is_chaotic=True))
    assert not saved.agrees_with(replay(first * 1.02, platform="here"))
