"""Hands out batches and adds up their sums.

Sums are added, and the stop rule is asked, batch by batch in the order of the draws. Whatever was
computed past a point's end is dropped. So the counts depend neither on how batches are grouped
into tasks, nor on who runs them, nor on where a run was interrupted.
"""

import collections
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from vp_sionna.spec.measures import SUMS
from vp_sionna.sweeping import compiling
from vp_sionna.sweeping.point import Point
from vp_sionna.sweeping.pools import Pool, Task

_SHORTEST_TASK_SECONDS = 0.5
# Tasks grow with the pool, so that they end at most this often.
_TASKS_PER_SECOND = 25
_MAX_BATCHES_PER_TASK = 1000
_SNRS_PER_TASK = 4
_WAIT_SECONDS = 0.5
# The compiled steps of a whole grid would not stay in their cache.
_SAMPLERS_AT_ONCE = 4


def run_points(points: list[Point], pool: Pool, report: Callable[..., None]) -> None:
    """Run until every point is done. `report(point_ended, waiting_for)` is called often."""
    under_way: collections.deque[tuple[Task, list[Point], Any]] = collections.deque()
    seconds_per_batch: dict[Hashable, float] = {}  # Of one point, by its `_kind`.
    compiling.start_reviews(points)
    while not all(point.is_done for point in points):
        capacity = pool.capacity()
        while len(under_way) < capacity and (work := _next(points, capacity, seconds_per_batch)):
            under_way.append((*work, pool.submit(work[0])))
        task, members, future = under_way[0]
        try:
            sums, seconds = future.result(timeout=_WAIT_SECONDS)
        except TimeoutError:
            if future.done() and future.exception() is not None:
                raise
            if _kind(members[0]) in seconds_per_batch:
                report(False)
            else:
                report(False, "compiling" if task.points[0].is_compiled else "tracing")
            continue
        under_way.popleft()
        seconds_per_batch[_kind(members[0])] = seconds / sums["draws"].size
        point_ended = _add(members, sums)
        compiling.review(points)
        report(point_ended)


def task_seconds(capacity: int) -> float:
    """Return how long a task should take in a pool that holds two per worker."""
    return max(_SHORTEST_TASK_SECONDS, capacity / 2 / _TASKS_PER_SECOND)


def _kind(point: Point) -> Hashable:
    """Points of one kind can share a task, and with it their draws."""
    return point.sampler, point.settings.precision, point.settings.mode == "xla", point.sizing


def _sub_batch_end(point: Point, draws: float) -> int:
    """Return the end of the point's first sub-batch that reaches `draws`, within its budget."""
    last_draw = max(math.ceil(min(draws, point.max_draws)) - 1, 0)
    return min(point.sizing.batches_with(last_draw).stop, point.max_draws)


def _horizon(point: Point) -> int:
    """Return how far to plan: to the expected end, but at most double the draws so far."""
    draws = point.counts.draws
    if point.settings.rel_error == 0:
        return point.max_draws
    expected = draws + max(min(point.draws_left, draws), 1)
    return _sub_batch_end(point, min(expected, point.next_review))


def _next(
    points: list[Point], capacity: int, seconds_per_batch: dict[Hashable, float]
) -> tuple[Task, list[Point]] | None:
    """Return the next task.

    It serves the points furthest behind, so that all come to share draws.
    """
    running = [point for point in points if not point.is_done]
    samplers = sorted({point.sampler for point in running})[:_SAMPLERS_AT_ONCE]
    horizons = {point: _horizon(point) for point in running if point.sampler in samplers}
    ready = [point for point, horizon in horizons.items() if point.planned < horizon]
    if not ready:
        return None
    leader = min(ready, key=lambda point: point.planned * point.vectors_per_draw)
    start, batch_size = leader.planned, leader.settings.batch_size
    peers = [point for point in ready if _kind(point) == _kind(leader)]
    members = [point for point in peers if point.planned == start]

    seconds = task_seconds(capacity)
    cost = seconds_per_batch.get(_kind(leader), seconds) * len(members)
    num_batches = int(np.clip(seconds / max(cost, 1e-9), 1, _MAX_BATCHES_PER_TASK))
    # A share of the way to the horizon, which leaves work for the other workers.
    in_reach = min(horizons[point] - point.counts.draws for point in members) // batch_size
    num_batches = max(min(num_batches, in_reach // capacity), 1)
    if in_reach < capacity and not leader.for_sampler.is_compiled:
        # Too few batches are in reach to occupy the workers, so they share out the SNRs.
        snrs = list(dict.fromkeys(point.for_sampler.snr for point in members))[:_SNRS_PER_TASK]
        members = [point for point in members if point.for_sampler.snr in snrs]
    stop = min(
        _sub_batch_end(leader, (start // batch_size + num_batches) * batch_size),
        *(horizons[point] for point in members),
        *(_sub_batch_end(leader, point.planned) for point in peers if point.planned > start),
    )
    for point in members:
        point.planned = stop
    sampled = [point.for_sampler for point in members]
    return Task(leader.sampler, start, stop, sampled, leader.sizing), members


def _add(members: list[Point], sums: dict[str, np.ndarray]) -> bool:
    """Add a task's sums to its points, and say whether one has ended."""
    running = [point for point in members if not point.is_done]
    by_user = {name: values for name, values in sums.items() if name not in SUMS}
    for number, point in enumerate(members):
        for batch, own in enumerate(zip(*(sums[name][:, number].tolist() for name in SUMS))):
            if point.is_done:
                break
            for name, values in by_user.items():
                point.user_sums[name] = point.user_sums.get(name, 0) + values[batch, number]
            point.set_counts(point.counts.plus(dict(zip(SUMS, own))))
    return any(point.is_done for point in running)
