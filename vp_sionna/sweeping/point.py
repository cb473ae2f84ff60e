"""One curve at one SNR, while a sweep runs."""

import dataclasses
import math

import numpy as np

from vp_sionna.results.intervals import UNFINISHED
from vp_sionna.results.row import Row
from vp_sionna.results.settings import PointSettings
from vp_sionna.sampling import SamplePoint, Snr
from vp_sionna.sampling.sizing import Sizing
from vp_sionna.spec.measures import ErrorCounts


@dataclasses.dataclass(eq=False)
class Point:
    """Its settings, who samples it, and how far it has come."""

    settings: PointSettings
    sampler: int
    curve: int
    """The number of its curve within its sampler."""
    vectors_per_draw: int
    sizing: Sizing = dataclasses.field(default_factory=lambda: Sizing(batch_size=1))
    break_even_draws: float = math.inf
    """The draws of its curve that repay compiling."""
    next_review: float = math.inf
    """The draw at which it waits for `compiling.review`."""
    counts: ErrorCounts = dataclasses.field(default_factory=ErrorCounts)
    user_sums: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    is_done: bool = False
    progress: float = 0.0
    """A guess at the share of its work that is done."""
    planned: int = 0
    """The first draw that no task covers yet."""
    _row: Row | None = None

    @property
    def for_sampler(self) -> SamplePoint:
        own = self.settings
        snr = Snr(own.snr_db, own.ebno_db)
        return SamplePoint(self.curve, snr, own.precision, own.proposal, own.mode == "xla")

    @property
    def max_draws(self) -> int:
        return -(-self.settings.max_vectors // self.vectors_per_draw)

    @property
    def draws_left(self) -> float:
        """A guess at the draws that it still needs."""
        if self.is_done or not self.progress:
            return 0 if self.is_done else self.max_draws
        return self.counts.draws * (1 / self.progress - 1)

    @property
    def row(self) -> Row:
        if self._row is None or not self.is_done:  # Each save asks for every row.
            self._row = Row.of(self.settings, self.counts, self.user_sums)
        return self._row

    def set_counts(self, counts: ErrorCounts) -> None:
        rule = self.settings.stop_rule
        share = rule.progress(counts)
        self.counts, self.is_done = counts, rule.verdict(counts, share) != UNFINISHED
        self.progress = 1.0 if self.is_done else max(share, counts.draws / self.max_draws)
        self.planned, self._row = max(self.planned, counts.draws), None
