"""When a point has run long enough."""

from typing import NamedTuple

from vp_sionna.results.intervals import MIN_CONTRIBUTORS, bit_error_rate
from vp_sionna.results.settings import Settings
from vp_sionna.results.tally import Tally

UNFINISHED = "unfinished"


class StopRule(NamedTuple):
    """A function of the tally alone, so a resumed point stops where an unbroken one would."""

    estimator: str
    rel_error: float
    max_vectors: int
    floor_weight: float = 0.0

    @classmethod
    def of(cls, settings: Settings) -> "StopRule":
        return cls(settings.method, settings.rel_error, settings.max_vectors, settings.floor_weight)

    def verdict(self, tally: Tally, progress: float | None = None) -> str:
        """One of "invalid", "precision", "budget" and "unfinished". `progress` may be known."""
        if tally.invalid_vectors:
            return "invalid"
        if (self.progress(tally) if progress is None else progress) >= 1:
            return "precision"
        return "budget" if tally.vectors >= self.max_vectors else UNFINISHED

    def progress(self, tally: Tally) -> float:
        """About what share of the draws that the target precision needs are in `tally`."""
        estimate = bit_error_rate(tally, self.estimator, self.floor_weight)
        if not estimate.value > 0:
            return 0.0
        if estimate.contributors < MIN_CONTRIBUTORS:
            # The interval is widened until then, so judge it by the plain standard error.
            return estimate.contributors * min(1 / MIN_CONTRIBUTORS, (self.rel_error / 1.96) ** 2)
        return (self.rel_error / estimate.rel_error) ** 2
