"""A running sweep: ties the plan, the pool, the results file and the progress bar together."""

import collections
import contextlib
import math
import sys
import time
import warnings
from typing import Any

from tqdm.auto import tqdm

from vp_sionna.results.results import Results
from vp_sionna.results.row import Row
from vp_sionna.sweeping.checkpoint import Checkpoint
from vp_sionna.sweeping.local_pool import LocalPool
from vp_sionna.sweeping.plan import make_plan
from vp_sionna.sweeping.request import Request
from vp_sionna.sweeping.schedule import Point, collect

_SAVE_SECONDS = 2


def run_sweep(
    request: Request, checkpoint: Checkpoint, workers: int | None, client: Any, progress: bool
) -> Results:
    """Collect every point of `request`, going on from what `checkpoint` holds."""
    with contextlib.closing(_make_pool(workers, client)) as pool:
        saved = list(checkpoint.rows.values())
        jobs, points = make_plan(request, saved, on_gpu="GPU" in pool.devices[0])
        checkpoint.check_compatible([point.template for point in points])
        for point in points:
            point.set_tally(checkpoint.rows.get(point.template.key, point.template).tally)
        pool.start(jobs)
        if progress:
            print(_announcement(pool, points), file=sys.stderr)
        with contextlib.closing(_Reporter(points, checkpoint, progress)) as reporter:
            collect(points, pool, reporter.report)
    _warn_about([point.row for point in points])
    return Results(list(checkpoint.rows.values()))


def _make_pool(workers: int | None, client: Any) -> Any:
    if workers is None and client is None:
        return LocalPool()
    from vp_sionna.sweeping.dask_pool import DaskPool  # Dask is an optional dependency.

    return DaskPool(workers, client)


def _announcement(pool: Any, points: list[Point]) -> str:
    place = pool.devices[0]
    if not isinstance(pool, LocalPool):
        place = f"{len(pool.devices)} Dask workers ({place})"
    row, resumed = points[0].template, sum(point.tally.vectors for point in points)
    text = f"Sweeping {len(points)} points on {place}: {row.mode} mode, batches of {row.batch_size}"
    return text + (f", going on from {resumed} saved vectors" if resumed else "")


class _Reporter:
    """Saves the counts and moves the progress bar."""

    def __init__(self, points: list[Point], checkpoint: Checkpoint, progress: bool) -> None:
        self._points, self._checkpoint = points, checkpoint
        self._saved_at = -math.inf
        self._bar = tqdm(
            total=len(points),
            disable=not progress,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}",
            miniters=0,
        )

    def report(self, point_ended: bool) -> None:
        is_due = point_ended or time.monotonic() - self._saved_at > _SAVE_SECONDS
        if is_due and self._checkpoint.path is not None:
            self._save()
        if not self._bar.disable:
            done = sum(point.is_done for point in self._points)
            self._bar.set_postfix_str(f"{done}/{len(self._points)} points", refresh=False)
            self._bar.update(sum(point.progress for point in self._points) - self._bar.n)

    def close(self) -> None:
        try:
            self._save()
            self.report(False)
        finally:
            self._bar.close()

    def _save(self) -> None:
        # Until a first batch is in, leave an old file that is to be overwritten as it is.
        if any(point.tally.draws for point in self._points):
            self._checkpoint.update([point.row for point in self._points])
            self._saved_at = time.monotonic()


def _warn_about(rows: list[Row]) -> None:
    messages = {
        "invalid_vectors": "{count} vectors of {label!r} gave no finite result, so those points "
        "have no BER. A singular channel needs regularization > 0 or double precision; a model "
        "must return bits, not LLRs",
        "truncated_vectors": "{count} vectors of {label!r} reached max_nodes, so the curve may lie "
        "above the optimum; raise max_nodes or use ordering=sorted",
    }
    for column, message in messages.items():
        counts: collections.Counter[str] = collections.Counter()
        for row in rows:
            counts[row.precoder] += getattr(row, column)
        for label, count in (+counts).items():
            warnings.warn(message.format(count=count, label=label), RuntimeWarning, stacklevel=4)
