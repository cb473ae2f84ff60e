"""Hands out batches and adds up their sums.

Sums are added, and the stop rule is asked, batch by batch in the order of the draws. Whatever was
computed past a point's end is dropped. So the counts depend neither on how batches are grouped
into tasks, nor on who runs them, nor on where a run was interrupted.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from vp_sionna.results.row import Row
from vp_sionna.results.stopping import UNFINISHED, StopRule
from vp_sionna.results.tally import Tally

TASK_SECONDS = 0.5
_MAX_BATCHES_PER_TASK = 1000
_WAIT_SECONDS = 0.5


class Task(NamedTuple):
    """The draws from `start` up to `stop`, for some points of one job."""

    job: int
    start: int
    stop: int
    points: list[tuple[int, float]]


class Pool(Protocol):
    """Runs tasks. A future's result is (sums [batches, points, fields], seconds taken)."""

    def capacity(self) -> int:
        """How many tasks should be under way."""

    def submit(self, task: Task) -> Any: ...


@dataclasses.dataclass(eq=False)
class Point:
    """A row being collected."""

    template: Row
    job: int
    address: tuple[int, float]
    """The point as its job's runner knows it."""
    vectors_per_draw: int
    tally: Tally = dataclasses.field(default_factory=Tally)
    is_done: bool = False
    planned: int = 0
    """The first draw that no task covers yet."""

    @property
    def rule(self) -> StopRule:
        row = self.template
        return StopRule(row.estimator, row.rel_error, row.max_vectors)

    @property
    def max_draws(self) -> int:
        return -(-self.template.max_vectors // self.vectors_per_draw)

    @property
    def row(self) -> Row:
        return self.template.with_tally(self.tally)

    @property
    def progress(self) -> float:
        """A guess at the share of this point's work that is done."""
        if self.is_done:
            return 1.0
        return max(self.rule.progress(self.tally), self.tally.draws / self.max_draws)

    def set_tally(self, tally: Tally) -> None:
        self.tally = tally
        self.is_done = self.rule.verdict(tally) != UNFINISHED
        self.planned = max(self.planned, tally.draws)

    def horizon(self, lookahead: int) -> int:
        """How far to plan: to the expected end, but at most double the draws so far."""
        draws, batch_size = self.tally.draws, self.template.batch_size
        remaining = min(draws / max(self.progress, 1e-9) - draws, draws)
        ahead = max(int(remaining) // batch_size + 1, lookahead)
        return min((draws // batch_size + ahead) * batch_size, self.max_draws)


def collect(points: list[Point], pool: Pool, report: Callable[[bool], None]) -> None:
    """Run until every point is done. `report(a point has just ended)` is called often."""
    under_way: collections.deque[tuple[Task, list[Point], Any]] = collections.deque()
    seconds_per_batch: dict[int, float] = {}  # per job, for one point
    while not all(point.is_done for point in points):
        capacity = pool.capacity()
        while len(under_way) < capacity and (work := _plan(points, capacity, seconds_per_batch)):
            under_way.append((*work, pool.submit(work[0])))
        task, members, future = under_way[0]
        try:
            sums, seconds = future.result(timeout=_WAIT_SECONDS)
        except TimeoutError:
            if future.done() and future.exception() is not None:
                raise
            report(False)
            continue
        under_way.popleft()
        seconds_per_batch[task.job] = seconds / (len(sums) * len(members))
        report(_add(members, sums))


def _plan(
    points: list[Point], capacity: int, seconds_per_batch: dict[int, float]
) -> tuple[Task, list[Point]] | None:
    """The next task. It serves the points furthest behind, so that all come to share draws."""
    horizons = {point: point.horizon(capacity // 2) for point in points if not point.is_done}
    ready = [point for point, horizon in horizons.items() if point.planned < horizon]
    if not ready:
        return None
    leader = min(ready, key=lambda point: point.planned * point.vectors_per_draw)
    start, batch_size = leader.planned, leader.template.batch_size
    peers = [point for point in ready if point.job == leader.job]
    members = [point for point in peers if point.planned == start]
    cost = seconds_per_batch.get(leader.job, TASK_SECONDS) * len(members)
    num_batches = int(np.clip(TASK_SECONDS / max(cost, 1e-9), 1, _MAX_BATCHES_PER_TASK))
    # A share of the way to the horizon, which leaves work for the other workers.
    in_reach = min(horizons[point] - point.tally.draws for point in members) // batch_size
    num_batches = max(min(num_batches, in_reach // capacity), 1)
    stop = min(
        (start // batch_size + num_batches) * batch_size,
        *(horizons[point] if point.planned == start else point.planned for point in peers),
    )
    for point in members:
        point.planned = stop
    return Task(leader.job, start, stop, [point.address for point in members]), members


def _add(members: list[Point], sums: np.ndarray) -> bool:
    """Add a task's sums to its points, and say whether one has ended."""
    running = [point for point in members if not point.is_done]
    for batch in sums.tolist():
        for point, own in zip(members, batch):
            if not point.is_done:
                point.set_tally(point.tally.plus(own))
    return any(point.is_done for point in running)
