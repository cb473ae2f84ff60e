"""Draws in, sums out: random links, scoring and the traced steps.

What a sampler is asked for is declared here, free of TensorFlow, as a Dask scheduler unpacks it.
"""

import math
from typing import NamedTuple


class Snr(NamedTuple):
    """A signal-to-noise ratio on both axes. One is None where the bits per vector are unknown."""

    snr_db: float | None
    ebno_db: float | None

    @classmethod
    def on(cls, axis: str, decibels: float, bits_per_vector: float | None) -> "Snr":
        """
        >>> Snr.on("ebno_db", 3.0, bits_per_vector=10)
        Snr(snr_db=13.0, ebno_db=3.0)
        """
        offset = 10 * math.log10(bits_per_vector) if bits_per_vector else None
        if axis == "snr_db":
            return cls(decibels, None if offset is None else round(decibels - offset, 6))
        return cls(None if offset is None else round(decibels + offset, 6), decibels)

    @property
    def no(self) -> float | None:
        return None if self.snr_db is None else 10 ** (-self.snr_db / 10)


class SamplePoint(NamedTuple):
    """One of a sampler's curves, at one SNR."""

    curve: int
    snr: Snr
    precision: str = "single"
    proposal: str = ""
    """The distribution of its channels under importance sampling."""
    is_compiled: bool = False
