"""Geometry of Sionna's unit-energy square QAM, one real axis at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Qam:
    """Square QAM with n amplitudes per axis.

    A *position* counts spacings from -tau/2, so amplitude i owns the cell [i, i + 1).

    >>> qpsk = Qam(2)
    >>> qpsk.size, round(qpsk.tau, 4)
    (2, 2.8284)
    """

    num_bits_per_symbol: int

    @property
    def size(self) -> int:
        return 2 ** (self.num_bits_per_symbol // 2)

    @property
    def spacing(self) -> float:
        return math.sqrt(6 / (self.size**2 - 1))

    @property
    def tau(self) -> float:
        return self.size * self.spacing

    @property
    def amplitudes(self) -> list[float]:
        return [(i + 0.5) * self.spacing - self.tau / 2 for i in range(self.size)]

    @property
    def bit_waves(self) -> list[tuple[int, int]]:
        """(width, shift) of each Gray bit of an axis, seen as a square wave over position.

        The bit is 1 where floor((position + shift) / width) is even.

        >>> Qam(6).bit_waves
        [(4, 0), (4, 2), (2, 1)]
        """
        widths = [self.size >> bit for bit in range(1, self.num_bits_per_symbol // 2)]
        return [(self.size // 2, 0)] + [(width, width // 2) for width in widths]

    @property
    def labels(self) -> list[list[int]]:
        """The bits of each amplitude, lowest amplitude first."""
        return [
            [1 - (cell + shift) // width % 2 for width, shift in self.bit_waves]
            for cell in range(self.size)
        ]


def user_qams(num_bits_per_symbol: int | tuple[int, ...], num_users: int) -> list[Qam]:
    """Return each user's constellation, from one number for all or one number each."""
    if isinstance(num_bits_per_symbol, int):
        return [Qam(num_bits_per_symbol)] * num_users
    return [Qam(bits) for bits in num_bits_per_symbol]


def constellation_name(num_bits_per_symbol: int | Sequence[int]) -> str:
    """
    >>> constellation_name(2), constellation_name((4, 6))
    ('QPSK', '16-QAM/64-QAM')
    """
    listed = [num_bits_per_symbol] if isinstance(num_bits_per_symbol, int) else num_bits_per_symbol
    return "/".join("QPSK" if bits == 2 else f"{2**bits}-QAM" for bits in listed)
