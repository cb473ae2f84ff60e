"""The distribution from which importance sampling draws its channels. Free of TensorFlow.

Errors at low BER come from channels with a short integer combination of the users' rows, and from
nearly singular ones. A *component* makes both kinds likely. It takes a Gaussian-integer direction
a, and gives the row a^H h the variance c1 inside the span of the rows orthogonal to a, and c2 <= c1
outside it.

FSE's floor needs one more kind: a nearly singular channel in which one user takes no part, so that
the levels spent on that user are wasted. A *pair* (v, u) makes that likely. Its a picks user v, and
c1 holds only along what user u's row adds to the span.

A search without a floor also fails on combinations far too many to list. A *far* component rounds a
normal vector to get its a, and c1 and c2 are the variances of a^H h itself, with a unscaled.

A *class* is all components of one group (one |a|^2, the pairs, or one far scale), c1 and c2.
"""

import dataclasses
import functools
import itertools
import math

import numpy as np

from vp_sionna.results.intervals import MAX_WEIGHT

UNTOUCHED_SHARE = 1 / MAX_WEIGHT
"""The share of draws from the true distribution. Its inverse bounds every weight."""
NUM_INNER_VARIANCES = 5
_FLAT_SHARE = 0.3
_FLOOR_SHARE = 0.5
_MAX_DIRECTIONS = 2000
_FIRST_FAR_NORM, _MAX_FAR_SCALES = 6, 10
_PARTS = 1000


@functools.cache
def directions(num_users: int) -> list[np.ndarray]:
    """Return the primitive a for |a|^2 = 1, 2, ..., one of four rotations, at unit length, [n, U].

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


def pairs(num_users: int) -> np.ndarray:
    """Return every (v, u), [n, 2]. For two users they would repeat the directions of norm 1."""
    listed = itertools.permutations(range(num_users), 2) if num_users > 2 else ()
    return np.array(list(listed), int).reshape(-1, 2)


def group_sizes(num_users: int) -> list[int]:
    """Return the number of components in each listed group; any pairs come last."""
    return [len(group) for group in [*directions(num_users), pairs(num_users)] if len(group)]


def far_norms(num_scales: int) -> np.ndarray:
    """Return the mean |a|^2 of each far group. They follow the listed ones."""
    return _FIRST_FAR_NORM * 4.0 ** np.arange(num_scales)


@dataclasses.dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of classes, for one point."""

    parts: np.ndarray
    """Each class's thousandths of the errors, [groups, c1, c2], where c = 4^-index."""
    scale: float = 0.0
    """The typical term of the weighted sum: the sum of their squares over their sum."""

    @classmethod
    def flat(cls, num_users: int, no: float, largest_norm: float = 0) -> "Proposal":
        """Return an even mixture, with c2 down to `no` and |a|^2 up to `largest_norm`."""
        num_groups = len(group_sizes(num_users))
        if largest_norm and num_users > 1:
            num_groups += 1 + int(np.sum(far_norms(_MAX_FAR_SCALES - 1) < largest_norm))
        num_outer = max(math.ceil(-math.log(no, 4)), 1) + 1
        return cls(np.zeros((num_groups, NUM_INNER_VARIANCES, num_outer), int))

    @classmethod
    def parse(cls, text: str) -> "Proposal":
        """Read a proposal from the text that `str` gives."""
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
        """Return the proposal that gives each class its share of an adaptation round's errors."""
        if not errors_by_class.sum() > 0:
            return self
        parts = np.rint(_PARTS * errors_by_class / errors_by_class.sum()).astype(int)
        return Proposal(parts, float(f"{squares / errors_by_class.sum():.3g}"))

    def watching_for_floor(self, num_users: int, eigenvalue: float) -> "Proposal":
        """Return this proposal, with a fixed share for channels whose h h^H has so small an
        eigenvalue.

        The adaptation is too short to meet the rare failures among these, which make a floor.
        """
        # A user's row then lies about U times that far from the span of the others.
        outer = int(
            np.clip(round(-math.log(num_users * eigenvalue, 4)), 1, self.parts.shape[2] - 1)
        )
        floor = np.zeros(self.parts.shape)
        floor[0, 0, outer] = 1
        if len(pairs(num_users)):
            inner = floor[-1, 1 : outer + 1, outer]
            inner[:] = 1 / len(inner)
        parts = _FLOOR_SHARE * _PARTS * floor / floor.sum() + (1 - _FLOOR_SHARE) * self.parts
        return Proposal(np.rint(parts).astype(int), self.scale)
