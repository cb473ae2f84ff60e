"""A point of a running sweep."""

import dataclasses

from vp_sionna.results.row import Row
from vp_sionna.results.settings import Settings
from vp_sionna.results.stopping import UNFINISHED, StopRule
from vp_sionna.results.tally import Tally
from vp_sionna.sampling.points import SamplePoint, Snr


@dataclasses.dataclass(eq=False)
class Point:
    """Its settings, who samples it, and how far it has come."""

    settings: Settings
    sampler: int
    curve: int
    """The number of its curve within its sampler."""
    vectors_per_draw: int
    tally: Tally = dataclasses.field(default_factory=Tally)
    is_done: bool = False
    progress: float = 0.0
    """A guess at the share of its work that is done."""
    planned: int = 0
    """The first draw that no task covers yet."""

    @property
    def for_sampler(self) -> SamplePoint:
        return SamplePoint(
            self.curve, Snr(self.settings.snr_db, self.settings.ebno_db), self.settings.proposal
        )

    @property
    def max_draws(self) -> int:
        return -(-self.settings.max_vectors // self.vectors_per_draw)

    @property
    def draws_left(self) -> float:
        """A guess at the draws that it still needs."""
        if self.is_done or not self.progress:
            return 0 if self.is_done else self.max_draws
        return self.tally.draws * (1 / self.progress - 1)

    @property
    def row(self) -> Row:
        return Row.of(self.settings, self.tally)

    def set_tally(self, tally: Tally) -> None:
        rule = StopRule.of(self.settings)
        share = rule.progress(tally)
        self.tally, self.is_done = tally, rule.verdict(tally, share) != UNFINISHED
        self.progress = 1.0 if self.is_done else max(share, tally.draws / self.max_draws)
        self.planned = max(self.planned, tally.draws)
