"""A running sweep: ties the plan, the pool, the results file and the progress bar together."""

import collections
import contextlib
import dataclasses
import sys
import warnings
from typing import Any

from vp_sionna.results.results import Results
from vp_sionna.results.row import Row
from vp_sionna.sampling.importance.sampler import ImportanceSampler
from vp_sionna.sweeping.checkpoint import Checkpoint
from vp_sionna.sweeping.plan import make_plan
from vp_sionna.sweeping.plan_parts import Plan
from vp_sionna.sweeping.pools import LocalPool, Pool
from vp_sionna.sweeping.progress import Reporter, tell
from vp_sionna.sweeping.replay import with_current_digests
from vp_sionna.sweeping.request import Request
from vp_sionna.sweeping.schedule import run_points

_MAX_LINKS_SHOWN = 8


def run_sweep(
    request: Request, checkpoint: Checkpoint, workers: int | None, client: Any, progress: bool
) -> Results:
    """Run every point of `request`, going on from what `checkpoint` holds."""
    with contextlib.closing(_make_pool(workers, client)) as pool:
        saved = list(checkpoint.rows.values())
        plan = make_plan(request, saved, on_gpu="GPU" in pool.device)
        checkpoint.rows = {row.key: row for row in with_current_digests(saved, plan)}
        checkpoint.check_compatible(request.seed, [vars(point.settings) for point in plan.points])
        for point in plan.points:
            if row := checkpoint.rows.get(point.settings.key):
                point.settings = dataclasses.replace(
                    point.settings, proposal=row.proposal, floor_weight=row.floor_weight
                )
                point.set_tally(row.tally)
        pool.start(plan.samplers)
        _announce(plan, pool, progress)
        with contextlib.closing(Reporter(plan.points, checkpoint, progress)) as reporter:
            _adapt_proposals(plan)
            run_points(plan.points, pool, reporter.report)
    _warn_about([point.row for point in plan.points])
    if progress:
        _suggest_importance(plan)
    return Results(list(checkpoint.rows.values()))


def _adapt_proposals(plan: Plan) -> None:
    """Give each point that is sampled by importance its proposal, unless it has a saved one."""
    for point in plan.points:
        sampler = plan.samplers[point.sampler]
        if isinstance(sampler, ImportanceSampler) and not point.settings.proposal:
            point.settings = dataclasses.replace(point.settings, **sampler.adapt(point.for_sampler))


def _suggest_importance(plan: Plan) -> None:
    request, count = plan.request, sum(point.row.stop == "budget" for point in plan.points)
    if (
        count
        and request.rel_error
        and request.sampling == "plain"
        and not request.importance_obstacle
    ):
        print(
            f"The budget ended {count} of the points. Low BERs need far fewer vectors with "
            '--sampling importance (in Python, sampling="importance").',
            file=sys.stderr,
        )


def _make_pool(workers: int | None, client: Any) -> Pool:
    if workers is None and client is None:
        return LocalPool()
    from vp_sionna.sweeping.pools.dask_pool import DaskPool  # Dask is an optional dependency.

    return DaskPool(workers, client)


def _announce(plan: Plan, pool: Pool, is_shown: bool) -> None:
    links = plan.links
    if len(links) > _MAX_LINKS_SHOWN:
        links = [*links[:2], f"... and {len(links) - 3} more, up to", links[-1]]
    tell("\n".join(links), is_shown)
    if not is_shown:
        return
    first = plan.points[0].settings
    work = f"Sweeping {len(plan.points)} points on {pool}: {first.mode} mode, batches of "
    sizes = sorted({point.settings.batch_size for point in plan.points})
    work += " to ".join(map(str, dict.fromkeys([sizes[0], sizes[-1]])))
    if resumed := sum(point.tally.vectors for point in plan.points):
        work += f", going on from {resumed} saved vectors"
    print(work, file=sys.stderr)


def _warn_about(rows: list[Row]) -> None:
    messages = {
        "invalid_vectors": "{count} vectors of {label!r} gave no finite result, so those points "
        "have no BER. A singular channel needs regularization > 0 or double precision; a model "
        "must return bits, not LLRs (decide them with llr > 0)",
        "truncated_vectors": "{count} vectors of {label!r} reached max_nodes, so the curve may lie "
        "above the optimum; raise max_nodes or use reduction=lll",
    }
    for column, message in messages.items():
        counts: collections.Counter[str] = collections.Counter()
        for row in rows:
            counts[row.precoder] += getattr(row, column)
        for label, count in (+counts).items():
            warnings.warn(message.format(count=count, label=label), RuntimeWarning, stacklevel=4)
