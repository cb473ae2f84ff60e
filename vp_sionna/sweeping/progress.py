"""What a running sweep shows and saves."""

import logging
import math
import sys
import time
import warnings

from vp_sionna.sweeping.checkpoint import Checkpoint
from vp_sionna.sweeping.point import Point

with warnings.catch_warnings(action="ignore"):  # In a notebook without widgets, text serves well.
    from tqdm.auto import tqdm

_SAVE_SECONDS = 2
_MOST_TIME_SAVING = 0.1  # A grid's file is long, and its points end often.


def tell(text: str, is_shown: bool) -> None:
    """Show `text` on standard error, or else log it."""
    if is_shown:
        print(text, file=sys.stderr)
    else:
        logging.getLogger("vp_sionna").info(text)


class Reporter:
    """Saves the counts and moves the progress bar."""

    def __init__(self, points: list[Point], checkpoint: Checkpoint, is_shown: bool) -> None:
        self._points, self._checkpoint = points, checkpoint
        self._saved_at, self._reported_at = -math.inf, time.monotonic()
        self._save_seconds = 0.0
        self._saved_draws, self._sampling_seconds = self._draws(), 0.0
        self._bar = tqdm(
            total=len(points),
            disable=not is_shown,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}",
            miniters=0,
            postfix="tracing",
        )

    def report(self, point_ended: bool, waiting_for: str = "") -> None:
        """`waiting_for` names any tracing or compiling that holds the sweep up."""
        now = time.monotonic()
        self._sampling_seconds += 0 if waiting_for else now - self._reported_at
        self._reported_at = now
        pause = max(0 if point_ended else _SAVE_SECONDS, self._save_seconds / _MOST_TIME_SAVING)
        if self._checkpoint.path is not None and now - self._saved_at >= pause:
            self._save()
        if not self._bar.disable:
            self._bar.set_postfix_str(waiting_for or self._status(), refresh=False)
            self._bar.update(sum(point.progress for point in self._points) - self._bar.n)

    def note(self, text: str) -> None:
        """Say what is being done before the first batch."""
        self._reported_at = time.monotonic()
        self._bar.set_postfix_str(text)

    def close(self) -> None:
        try:
            self._save()
            self.report(False)
        finally:
            self._bar.close()

    def _status(self) -> str:
        status = f"{sum(point.is_done for point in self._points)}/{len(self._points)} points"
        done, left = self._draws() - self._saved_draws, sum(p.draws_left for p in self._points)
        if not (done and left):
            return status
        return f"{status}, about {tqdm.format_interval(self._sampling_seconds * left / done)} left"

    def _draws(self) -> int:
        return sum(point.counts.draws for point in self._points)

    def _save(self) -> None:
        # Until a first batch is in, leave an old file that is to be overwritten as it is.
        if self._draws():
            started = time.monotonic()
            self._checkpoint.update([point.row for point in self._points])
            self._saved_at = time.monotonic()
            self._save_seconds = self._saved_at - started
