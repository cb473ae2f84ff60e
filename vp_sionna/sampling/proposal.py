"""The law from which importance sampling draws its channels. Free of TensorFlow.

Errors at low BER come from channels with a short whole combination of the users' rows, and from
nearly singular ones. A *component* makes both kinds likely. It takes a Gaussian-integer direction
a, and gives the row a^H h the variance c1 inside the span of the rows orthogonal to a, and c2 <= c1
outside it. A *class* is all components of one |a|^2, c1 and c2.
"""

import dataclasses
import functools
import itertools
import math

import numpy as np

from vp_sionna.results.intervals import MAX_WEIGHT

UNTOUCHED_SHARE = 1 / MAX_WEIGHT
"""Of draws that follow the true law, which bounds every weight by its inverse."""
NUM_INNER_VARIANCES = 5
_FLAT_SHARE = 0.3
_MAX_DIRECTIONS = 2000
_PARTS = 1000


@functools.cache
def directions(num_users: int) -> list[np.ndarray]:
    """For |a|^2 = 1, 2, ...: the primitive a, one of each four rotations, at unit length, [n, U].

    >>> [len(group) for group in directions(4)]
    [4, 24, 112, 256]
    """
    # Entries of size 1 and sqrt(2). Those with a 2, or with 1 + i throughout, have a common factor.
    shapes: list[list[tuple]] = [
        [(1,)],
        [(1, 1)],
        [(1, 1, 1), (1, 1 + 1j)],
        [(1, 1, 1, 1), (1, 1, 1 + 1j)],
    ]
    groups: list[np.ndarray] = []
    for of_one_norm in shapes:
        patterns = [
            p for shape in of_one_norm for p in dict.fromkeys(itertools.permutations(shape))
        ]
        count = sum(math.comb(num_users, len(p)) * 4 ** (len(p) - 1) for p in patterns)
        if not count or sum(map(len, groups)) + count > _MAX_DIRECTIONS:
            break
        group = []
        for pattern in patterns:
            for places in itertools.combinations(range(num_users), len(pattern)):
                for turns in itertools.product((1, 1j, -1, -1j), repeat=len(pattern) - 1):
                    group.append(np.zeros(num_users, complex))
                    group[-1][list(places)] = np.multiply(pattern, (1, *turns))
        groups.append(np.array(group) / np.linalg.norm(group[0]))
    return groups


@dataclasses.dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of classes, for one point."""

    parts: np.ndarray
    """Each class's thousandths of the errors, [norms, c1, c2], where c = 4^-index."""
    scale: float = 0.0
    """The typical term of the weighted sum: the sum of their squares over their sum."""

    @classmethod
    def flat(cls, num_users: int, no: float) -> "Proposal":
        """All classes alike, with c2 down to `no`."""
        num_outer = max(math.ceil(-math.log(no, 4)), 1) + 1
        return cls(np.zeros((len(directions(num_users)), NUM_INNER_VARIANCES, num_outer), int))

    @classmethod
    def parse(cls, text: str) -> "Proposal":
        """The inverse of `str`."""
        try:
            fields = dict(field.split("=") for field in text.split())
            scale, shape = float(fields.pop("scale")), fields.pop("classes").split("x")
            parts = np.zeros([int(size) for size in shape], int)
            parts.flat[list(map(int, fields))] = list(map(int, fields.values()))
        except (KeyError, ValueError, IndexError):
            raise ValueError(f"cannot read the proposal {text!r}; restore the cell") from None
        return cls(parts, scale)

    def __str__(self) -> str:
        parts = (f"{index}={self.parts.flat[index]}" for index in np.flatnonzero(self.parts))
        return " ".join(
            [f"scale={self.scale:.3g}", "classes={}x{}x{}".format(*self.parts.shape), *parts]
        )

    @property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of c1 and of c2."""
        return 0.25 ** np.arange(self.parts.shape[1]), 0.25 ** np.arange(self.parts.shape[2])

    @property
    def shares(self) -> np.ndarray:
        """The probability of each class. With `UNTOUCHED_SHARE` they add up to 1."""
        inner, outer = self.variances
        is_class = np.broadcast_to((outer <= inner[:, None]) & (outer < 1), self.parts.shape)
        shares = is_class / is_class.sum()
        if self.parts.any():
            shares = _FLAT_SHARE * shares + (1 - _FLAT_SHARE) * self.parts / self.parts.sum()
        return (1 - UNTOUCHED_SHARE) * shares

    def adapted(self, errors_by_class: np.ndarray, squares: float) -> "Proposal":
        """The proposal that gives each class its share of a pilot round's errors."""
        if not errors_by_class.sum() > 0:
            return self
        parts = np.rint(_PARTS * errors_by_class / errors_by_class.sum()).astype(int)
        return Proposal(parts, float(f"{squares / errors_by_class.sum():.3g}"))
