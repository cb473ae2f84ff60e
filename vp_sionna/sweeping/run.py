"""A running sweep: ties the plan, the pool, the results file and the progress bar together."""

import collections
import contextlib
import dataclasses
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from vp_sionna import gpu_setup
from vp_sionna.environment import share_gpus
from vp_sionna.gpu_faults import naming_cuda_faults
from vp_sionna.results.intervals import MIN_EFFECTIVE_DRAWS, bit_error_rate
from vp_sionna.results.results import Results
from vp_sionna.results.row import Row
from vp_sionna.sampling.devices import device_kind
from vp_sionna.sampling.importance.sampler import Adapted, ImportanceSampler
from vp_sionna.sweeping.checkpoint import Checkpoint
from vp_sionna.sweeping.plan import Plan
from vp_sionna.sweeping.point import Point
from vp_sionna.sweeping.pools import LocalPool, Pool, default_device, on_device
from vp_sionna.sweeping.progress import Reporter, tell
from vp_sionna.sweeping.request import Request
from vp_sionna.sweeping.resuming import refuse_repeated_draws, replay_curves
from vp_sionna.sweeping.schedule import run_points

_MAX_LINKS_SHOWN = 8
# Elsewhere plain sampling is about as fast or faster; docs/intervals.md has the measurements.
_MOST_BER_FOR_IMPORTANCE, _MOST_USERS_FOR_IMPORTANCE = 1e-4, 4


def run_sweep(
    request: Request, checkpoint: Checkpoint, workers: int | None, client: Any, progress: bool
) -> Results:
    """Run every point of `request`, going on from what `checkpoint` holds."""
    if client is None:
        _tell_of_unused_gpu(progress)
    with naming_cuda_faults(), contextlib.closing(_make_pool(workers, client)) as pool:
        with on_device(default_device()):
            plan = _resumed_plan(request, checkpoint, pool)
            pool.start(plan.samplers)
        _announce(plan, pool, progress)
        with contextlib.closing(Reporter(plan.points, checkpoint, progress)) as reporter:
            _adapt_proposals(plan, reporter)
            run_points(plan.points, pool, reporter.report)
    _warn_about(plan)
    if progress:
        _suggest_importance(plan)
    return Results(list(checkpoint.rows.values()))


def _resumed_plan(request: Request, checkpoint: Checkpoint, pool: Pool) -> Plan:
    """Return the plan, whose points have the counts that are saved for them."""
    plan = Plan(request, checkpoint.rows, device_kind(pool.device))
    checkpoint.check_compatible(request.seed, [vars(point.settings) for point in plan.points])
    replay_curves(plan, checkpoint)
    for point in plan.points:
        if row := checkpoint.rows.get(point.settings.key):
            point.settings = dataclasses.replace(
                point.settings, proposal=row.proposal, floor_weight=row.floor_weight
            )
            point.user_sums = row.user_sums
            point.set_counts(row.tally)
    refuse_repeated_draws(plan, checkpoint, not isinstance(pool, LocalPool))
    return plan


def _tell_of_unused_gpu(is_shown: bool) -> None:
    if cause := gpu_setup.why_gpu_is_unused():
        message = f"the sweep runs on the CPU: {cause}"
        if gpu_setup.is_cpu_expected():
            tell(f"Note: {message}", is_shown)
        else:
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def _adapt_proposals(plan: Plan, reporter: Reporter) -> None:
    """Give each point that is sampled by importance its proposal, unless it has a saved one."""
    samplers = {n: x for n, x in enumerate(plan.samplers) if isinstance(x, ImportanceSampler)}
    points = [x for x in plan.points if x.sampler in samplers and not x.settings.proposal]

    def adapt(point: Point) -> Adapted:
        return samplers[point.sampler].adapt(point.for_sampler, point.max_draws)

    with contextlib.closing(LocalPool()) as threads:
        results = threads.map(adapt, points)
        for number, point in enumerate(points, 1):
            reporter.note(f"adapting to point {number}/{len(points)}")
            point.settings = dataclasses.replace(point.settings, **next(results)._asdict())


def _suggest_importance(plan: Plan) -> None:
    request = plan.request
    if request.sampling != "plain" or request.importance_obstacle or not request.rel_error:
        return
    count = sum(_would_gain_from_importance(point.row) for point in plan.points)
    if count:
        print(
            f"The budget ended {count} of the points. Low BERs need far fewer vectors with "
            '--sampling importance (in Python, sampling="importance").',
            file=sys.stderr,
        )


def _would_gain_from_importance(row: Row) -> bool:
    is_rare = row.ber_high < _MOST_BER_FOR_IMPORTANCE
    return row.stop == "budget" and is_rare and row.users <= _MOST_USERS_FOR_IMPORTANCE


def _make_pool(workers: int | None, client: Any) -> Pool:
    if workers is None and client is None:
        return LocalPool()
    from vp_sionna.sweeping.pools.dask_pool import DaskPool  # Dask is an optional dependency.

    share_gpus()  # This process plans on a GPU too, and must leave its memory to a worker.
    return DaskPool(workers, client)


def _announce(plan: Plan, pool: Pool, is_shown: bool) -> None:
    links = plan.links
    if len(links) > _MAX_LINKS_SHOWN:
        links = [*links[:2], f"... and {len(links) - 3} more, up to", links[-1]]
    tell("\n".join(links), is_shown)
    if not is_shown:
        return
    modes = " and ".join(sorted({point.settings.mode for point in plan.points}))
    points = "1 point" if len(plan.points) == 1 else f"{len(plan.points)} points"
    work = f"Sweeping {points} on {pool}: {modes} mode, batches of "
    sizes = sorted({point.settings.batch_size for point in plan.points})
    work += " to ".join(map(str, dict.fromkeys([sizes[0], sizes[-1]])))
    if resumed := sum(point.counts.vectors for point in plan.points):
        work += f", going on from {resumed} saved vectors"
    print(work, file=sys.stderr)


def _warn_about(plan: Plan) -> None:
    curves: dict[str, list[Row]] = collections.defaultdict(list)
    for point in plan.points:
        curves[point.settings.precoder].append(point.row)
    for label, rows in curves.items():
        for message in _caveats(label, rows, plan.request):
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def _caveats(label: str, rows: list[Row], request: Request) -> Iterator[str]:
    if count := sum(row.invalid_vectors for row in rows):
        link = max(request.links, key=lambda link: link.num_users)
        cause = (link.channels is not None and link.channels.singularity(link.num_users)) or (
            "a singular channel needs regularization > 0 or double precision; a model must return "
            "bits, not LLRs (decide them with llr > 0)"
        )
        yield f"{count} vectors of {label!r} gave no finite result, and so no BER: {cause}"
    if count := sum(row.truncated_vectors for row in rows):
        yield (
            f"{count} vectors of {label!r} reached max_nodes, so the curve may lie above the "
            "optimum; raise max_nodes or use reduction=lll"
        )
    if rare := [row for row in rows if _rests_on_few(row)]:
        yield (
            f"a few draws carry the mean gamma of {label!r} at {_places(rare)} dB, so its interval "
            "may be too narrow; raise max_vectors, though zero forcing's can be infinite"
        )
    ended = [row for row in rows if row.sampling == "importance" and row.stop == "budget"]
    if few := [row for row in ended if row.contributors < MIN_EFFECTIVE_DRAWS]:
        yield (
            f"fewer than {MIN_EFFECTIVE_DRAWS} draws carry the BER of {label!r} at "
            f"{_places(few)} dB, so its upper limit allows for a draw that fails entirely; raise "
            "max_vectors"
        )
    floored = [x for x in ended if x.ber_high > 2 * bit_error_rate(x.tally, x.method).high]
    if floored := floored + [row for row in few if row.floor_weight and row.defined.digest]:
        fix = "raise max_vectors"
        if rows[0].defined.digest:
            fix += ", or if your search cannot have one, set has_floor = False in its class"
        yield (
            f"the upper limit of {label!r} at {_places(floored)} dB allows for an error floor "
            f"that has not been met yet; {fix}"
        )


def _rests_on_few(row: Row) -> bool:
    return row.gamma_sum**2 < MIN_EFFECTIVE_DRAWS * row.gamma_sum_sq


def _places(rows: list[Row]) -> str:
    return ", ".join(f"{x:g}" for x in sorted({getattr(row, row.axis) for row in rows}))
