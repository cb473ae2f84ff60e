"""A curve is compiled when the work that it still expects repays that, and not by chance."""

import pytest

import vp_sionna as vp
from tests.helpers import small_sweep, tallies
from vp_sionna.sampling import SamplePoint, Snr, devices
from vp_sionna.sampling.curve import Curve
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.spec.link import Link
from vp_sionna.spec.names import Spec
from vp_sionna.sweeping import pools, schedule

OPTIONS = {"num_users": 1, "batch_size": 50, "mode": None}


@pytest.fixture(params=["cpu", "gpu"])
def tasks(request, monkeypatch):
    """Each point's (SNR, first draw, compiled) in each task. 2000 draws repay compiling."""
    seen, run = [], pools.run_task

    def noting(samplers, device, task):
        seen.extend((point.snr.snr_db, task.start, point.is_compiled) for point in task.points)
        return run(samplers, device, task)

    monkeypatch.setenv("VP_SIONNA_FORM", request.param)
    monkeypatch.setattr(PrecoderSampler, "break_even_draws", lambda *_: 2000)
    monkeypatch.setattr(pools, "run_task", noting)
    return seen


def modes(results):
    return [row.mode for row in results.rows]


def test_a_known_budget_decides_before_the_first_draw(tasks):
    assert modes(small_sweep("zf", 3, rel_error=0, max_vectors=1500, **OPTIONS)) == ["auto"]
    assert not any(is_compiled for *_, is_compiled in tasks)
    tasks.clear()
    results = small_sweep("zf", [3, 4], rel_error=0, max_vectors=1500, **OPTIONS)
    assert modes(results) == ["xla", "xla"] and all(is_compiled for *_, is_compiled in tasks)


def test_curves_share_the_cost_of_compiling_and_an_easy_one_stays_out(monkeypatch):
    monkeypatch.setattr(
        PrecoderSampler, "break_even_draws", lambda _, curve, __: [1000, 1000, 9000][curve]
    )
    options = OPTIONS | {"rel_error": 0, "max_vectors": 800}
    assert modes(small_sweep("zf", 3, **options)) == ["auto"]
    assert modes(small_sweep(["zf", "mmse", "thp"], 3, **options)) == ["xla", "xla", "auto"]


def break_even(name, batch_size=10_000, **changes):
    link, device = Link(4, 4), devices.GPU._replace(**changes)
    sampler = PrecoderSampler(
        [Curve.of(Spec.parse(name).build({}), link)], link, ("ber",), 1, device
    )
    sizing = sampler.sizing(SamplePoint(0, Snr(20, None)), batch_size, may_end_early=True)
    return sampler.break_even_draws(0, sizing)


def test_a_gpu_compiles_sooner_where_launches_or_waits_set_the_pace():
    free_host = {"launch_seconds": 0, "wait_seconds": 0}
    assert break_even("fse") == pytest.approx(break_even("fse", **free_host), rel=0.1)
    assert break_even("fse", batch_size=100) < break_even("fse") / 30
    assert break_even("se") < break_even("se", **free_host) / 2
    assert break_even("se", launch_seconds=0) < break_even("se", **free_host)


def test_a_large_budget_alone_does_not_compile(tasks):
    assert modes(small_sweep("zf", [-10, 0, 5], **OPTIONS)) == ["auto"] * 3
    (hard,) = small_sweep("zf", 20, **OPTIONS).rows
    assert hard.mode == "xla" and hard.vectors > 2000
    assert 0 < min(start for _, start, is_compiled in tasks if is_compiled) <= 400


def test_the_counts_depend_neither_on_interruptions_nor_on_the_pool(tasks, monkeypatch, tmp_path):
    snrs, add, calls = [0, 12, 20], schedule._add, []
    unbroken = small_sweep("zf", snrs, **OPTIONS)

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) % 3 == 0:
            raise KeyboardInterrupt
        return add(*arguments)

    monkeypatch.setattr(schedule, "_add", interrupting)
    monkeypatch.setattr(schedule, "_SNRS_PER_TASK", 1)
    monkeypatch.setattr(pools.LocalPool, "capacity", lambda _: 1 + len(calls) % 7)
    for _ in range(300):
        try:
            resumed = small_sweep("zf", snrs, out=tmp_path / "a.csv", **OPTIONS)
            break
        except KeyboardInterrupt:
            continue
    assert len(calls) > 9 and {is_compiled for *_, is_compiled in tasks} == {False, True}
    assert resumed == unbroken == vp.Results.load(tmp_path / "a.csv")


def test_a_saved_point_keeps_xla_and_a_new_one_starts_uncompiled(tasks, tmp_path):
    options = OPTIONS | {"rel_error": 0, "out": tmp_path / "a.csv"}
    small_sweep("zf", 3, max_vectors=50, **options | {"mode": "xla"})
    assert modes(small_sweep("zf", [3, 4], max_vectors=100, **options)) == ["xla", "auto"]


def test_a_file_with_a_gpu_s_former_batch_size_resumes(tasks, tmp_path):
    options = OPTIONS | {"rel_error": 0, "out": tmp_path / "a.csv"}
    small_sweep("zf", 3, max_vectors=700, **options | {"batch_size": 1_280_000})
    resumed = small_sweep("zf", 3, max_vectors=1500, **options | {"batch_size": None})
    direct = small_sweep("zf", 3, max_vectors=1500, rel_error=0, **OPTIONS)
    assert resumed.rows[0].batch_size == 1_280_000
    assert [*tallies(resumed).values()] == [pytest.approx(direct.rows[0].tally, rel=1e-6)]
