"""A sweep's work is in proportion to its need, and gives the same curve in each device's form."""

import contextlib

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import vp_sionna as vp
from tests.helpers import small_sweep, tallies
from vp_sionna.backend import graphs, slices
from vp_sionna.sampling import steps
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.sampling.sizing import Sizing
from vp_sionna.sampling.sums import counted_draws

SIZINGS = st.builds(
    lambda most_draws, **fields: Sizing(**fields).within(most_draws),
    batch_size=st.integers(1, 50),
    most_batches=st.sampled_from([1, 2, 16]),
    least_batches=st.sampled_from([None, 1, 4]),
    has_one_shape=st.booleans(),
    most_draws=st.integers(0, 900),
)


@given(SIZINGS, st.integers(0, 2000), st.integers(1, 2000))
def test_sub_batches_count_each_draw_once_and_in_its_own_batch(sizing, start, count):
    counted = []
    for sub_batch in sizing.cut(start, start + count):
        masks = counted_draws(sub_batch).numpy()
        draws = sub_batch.first + np.arange(sub_batch.size).reshape(masks.shape)
        for number, (row, mask) in enumerate(zip(draws, masks)):
            assert set(row[mask] // sizing.batch_size) <= {
                draws[0, 0] // sizing.batch_size + number
            }
            counted += row[mask].tolist()
    assert counted == list(range(start, start + count))


@given(SIZINGS, st.integers(0, 2000))
def test_a_draw_s_sub_batch_does_not_depend_on_where_a_task_starts(sizing, start):
    whole = {sub_batch[:3] for sub_batch in sizing.cut(0, 3200)}
    assert {sub_batch[:3] for sub_batch in sizing.cut(start, 3200)} <= whole


@given(st.integers(1, 200))
def test_a_point_computes_at_most_half_as_much_again_as_it_keeps(kept):
    assert Sizing(1, 16, least_batches=1).batches_with(kept - 1).stop <= 1.5 * kept


@pytest.fixture
def computed(monkeypatch, without_replay):
    """The draws of each sub-batch that is computed in a GPU's form, once for each of its points."""
    sizes, sample = [], PrecoderSampler._sample_sub_batch

    def noting(sampler, sub_batch, points):
        assert not any(point.is_compiled for point in points)
        sizes.extend([sub_batch.size] * len(points))
        return sample(sampler, sub_batch, points)

    monkeypatch.setenv("VP_SIONNA_FORM", "gpu")
    monkeypatch.setattr(PrecoderSampler, "_sample_sub_batch", noting)
    return sizes


def test_easy_points_and_small_budgets_compute_only_what_they_keep(computed):
    vp.sweep("thp", [0, 6, 12], progress=False)
    assert computed == [10_000] * 3
    vp.sweep("thp", 30, max_vectors=96, progress=False)
    assert computed[3:] == [96]


def test_a_gpu_s_sub_batches_grow_without_a_new_trace_and_give_the_cpu_s_curve(
    computed, monkeypatch
):
    vp.sweep("fse", 0, progress=False)
    monkeypatch.setattr(graphs, "_trace", None)
    on_gpu = vp.sweep("fse", [16, 20, 22], rel_error=0.09, progress=False)
    assert max(computed) >= 100_000 and len(set(computed)) == 5
    assert sum(computed[1:]) <= 1.5 * sum(row.vectors for row in on_gpu.rows)
    monkeypatch.setenv("VP_SIONNA_FORM", "cpu")
    on_cpu = vp.sweep("fse", [16, 20, 22], rel_error=0.09, mode="graph", progress=False)
    for ours, theirs in zip(on_gpu.rows, on_cpu.rows):
        assert (ours.batch_size, ours.vectors) == (theirs.batch_size, theirs.vectors)
        assert ours.tally == pytest.approx(theirs.tally, rel=1e-5)


def test_a_known_budget_starts_with_the_largest_sub_batch(computed):
    small_sweep("zf", 3, rel_error=0, max_vectors=9000)
    assert computed == [8000, 1000]


def test_a_search_with_many_launches_starts_large_and_gives_the_cpu_s_counts(computed, monkeypatch):
    options = {"snr_db": 16, "num_users": 4, "batch_size": 8, "max_vectors": 8 * 200}
    on_gpu = small_sweep("se", **options)
    assert computed == [8 * batches for batches in (16, 16, 16, 16, 32, 32, 64, 8)]
    monkeypatch.setenv("VP_SIONNA_FORM", "cpu")
    on_cpu = small_sweep("se", **options | {"batch_size": 800})
    assert on_gpu.rows[0].tally == pytest.approx(on_cpu.rows[0].tally, rel=1e-5)


def test_too_little_memory_halves_the_sub_batch_that_failed(computed, monkeypatch):
    def within_memory(sampler, sub_batch, points):
        tried.append(sub_batch.size)
        if sub_batch.size > 500:
            raise tf.errors.ResourceExhaustedError(None, None, "OOM")
        return sample(sampler, sub_batch, points)

    tried, sample = [], PrecoderSampler._sample_sub_batch
    monkeypatch.setattr(PrecoderSampler, "_sample_sub_batch", within_memory)
    with pytest.warns(UserWarning, match="ran out of memory"):
        small_sweep("zf", 3, rel_error=0, max_vectors=2000)
    assert tried == [2000, 1000, 500, 500, 500, 500]


def test_the_curves_of_one_snr_share_its_capacity(monkeypatch, without_replay):
    called, run = [], steps.Steps.run
    monkeypatch.setattr(steps.Steps, "run", lambda *x: called.append(x[1].__name__) or run(*x))
    rows = small_sweep(["zf", "mmse"], [3, 9], measure="capacity", max_vectors=500).rows
    assert called.count("sum_capacity") == 2 and called.count("score") == 4
    assert rows[0].capacity == rows[2].capacity < rows[1].capacity == rows[3].capacity


def test_a_search_of_your_own_may_read_static_shapes(computed):
    class Unperturbed(vp.Precoder):
        def search(self, lower, symbols):
            return tf.zeros(symbols.shape.as_list())

    (row,) = small_sweep(Unperturbed(), 10, rel_error=0.001, max_vectors=3000).rows
    assert row.vectors == 3000 and set(computed) == {500, 1000}


def test_a_model_has_the_same_batches_in_each_form(monkeypatch):
    model, runs = vp.DownlinkModel(vp.ZFPrecoder(), 1, 1), []
    for form in "cpu", "gpu":
        monkeypatch.setenv("VP_SIONNA_FORM", form)
        runs.append(tallies(vp.sweep(model, 5, progress=False)))
    assert runs[0] == runs[1]


def test_a_block_gives_the_same_sums_in_slices(monkeypatch):
    curves = ["mmse", "fse:normalization=block,receiver=shaped"]
    options = {"block_length": 11, "rate": True, "max_vectors": 1100, "rel_error": 0}
    whole = small_sweep(curves, 8, **options)
    monkeypatch.setattr(steps, "shared_graphs", graphs.GraphCache())
    monkeypatch.setattr(slices, "MOST_VALUES", 110)
    for ours, theirs in zip(small_sweep(curves, 8, **options).rows, whole.rows):
        assert ours.tally == pytest.approx(theirs.tally, rel=1e-5)


class Traced(Exception):
    """Ends a sweep once the graphs of its first sub-batch are known."""


@pytest.mark.system
@pytest.mark.usefixtures("without_replay")
@pytest.mark.parametrize(
    ("name", "link"),
    [
        ("mmse", {"num_users": 18}),
        ("zf", {"num_users": 16, "num_antennas": 64}),
        ("thp", {"num_users": 8, "block_length": 1000}),
        ("fse:T=15,p=4", {"block_length": 2000}),
        ("thp", {"num_users": 64, "num_antennas": 256, "block_length": 2**14}),
    ],
)
def test_no_tensor_of_a_gpu_s_largest_sub_batch_nears_its_32_bit_indices(monkeypatch, name, link):
    """The steps are traced with static shapes, and not run."""
    sizes, create = [], tf.Graph._create_op_internal

    def noting(*arguments, **named):
        op = create(*arguments, **named)
        sizes.extend(x.shape.num_elements() or 0 for x in op.outputs)
        return op

    def trace_only(sampler, sub_batch, points):
        tf.function(
            lambda: sample(sampler, sub_batch, points), autograph=False
        ).get_concrete_function()
        raise Traced

    sample = PrecoderSampler._sample_sub_batch
    monkeypatch.setenv("VP_SIONNA_FORM", "gpu")
    monkeypatch.setattr(steps, "has_users_code", lambda _: True)
    monkeypatch.setattr(graphs.GraphCache, "run", lambda _, key, step, *inputs, **__: step(*inputs))
    monkeypatch.setattr(PrecoderSampler, "_sample_sub_batch", trace_only)
    monkeypatch.setattr("vp_sionna.sweeping.pools.LocalPool.capacity", lambda _: 1)
    monkeypatch.setattr(tf.Graph, "_create_op_internal", noting)
    with contextlib.suppress(Traced):
        vp.sweep(name, 10, rel_error=0, mode="graph", progress=False, **link)
    assert 2**22 < max(sizes) < 2**29
