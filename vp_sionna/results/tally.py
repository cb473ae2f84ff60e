"""The sums that a point collects. Tallies of different draws add up."""

from collections.abc import Mapping
from typing import NamedTuple


class Tally(NamedTuple):
    """Sums over draws. A draw is the independent unit: a channel with all that it carries."""

    draws: int = 0
    vectors: int = 0
    bits: int = 0
    blocks: int = 0
    bit_errors: int = 0
    bit_errors_sq: int = 0
    block_errors: int = 0
    block_errors_sq: int = 0
    expected_errors: float = 0.0
    expected_errors_sq: float = 0.0
    invalid_vectors: int = 0
    truncated_vectors: int = 0
    expected_errors_4th: float = 0.0
    """Collected under importance sampling only."""
    lost_bits: float = 0.0
    """The information that the LLRs leave open, in bits. Collected for the rate only."""
    lost_bits_sq: float = 0.0

    def plus(self, sums: Mapping[str, float]) -> "Tally":
        """This tally with the named `sums` added.

        >>> Tally(draws=1, bits=8).plus({"draws": 2, "bits": 16}).bits
        24
        """
        return Tally._make(
            own + type(own)(sums.get(name, 0)) for name, own in zip(self._fields, self)
        )
