"""What the tree searches share. Each minimises |L (s + tau t)|^2 of eq. (8), first level first."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import dot_rows, least_row, matvec, pick_rows
from vp_sionna.backend.forms import cpu_barrier, xla_barrier, zeros

Path: TypeAlias = list[tf.Tensor] | tf.Tensor
"""The values s + tau t of the levels decided so far, each [B, F, C]. A loop stacks them."""
Expansion: TypeAlias = Callable[["Level", "Branches"], "Branches"]
"""One step of a search, from the branches above a level to those below it."""


class SearchResult(NamedTuple):
    """The outcome of a search over F vectors on each of C channels, for `Precoder.search`."""

    perturbation: tf.Tensor
    """The integers t as floats, [K, F, C]."""
    leaf_metrics: tf.Tensor
    """The metric of each leaf kept, [leaves, F, C]."""
    num_nodes: tf.Tensor | float
    """The tree nodes that were visited for each vector: one number, or [F, C]."""
    truncated: tf.Tensor | bool = False
    """Whether the search was cut short: one value, or [F, C]."""


class Branches(NamedTuple):
    """B partial solutions."""

    path: Path
    metrics: tf.Tensor
    """The metric of each branch so far, [B, F, C]."""


class LowerRows(list[tf.Tensor]):
    """The rows of L up to its diagonal, as every search gets them. Row k is [k + 1, 1, C].

    The list remembers the matrix that it was cut from, so `as_matrix` need not copy the rows back.
    """

    matrix: tf.Tensor | None = None
    original_rows: Sequence[tf.Tensor] = ()

    @classmethod
    def of(cls, matrix: tf.Tensor) -> "LowerRows":
        rows = cls(row[: k + 1] for k, row in enumerate(tf.unstack(matrix[:, :, None])))
        rows.matrix, rows.original_rows = matrix, tuple(rows)
        return rows


def as_matrix(rows: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return L [K, K, C] from its rows, which a subclass may have changed on their way."""
    if tf.is_tensor(rows):
        return rows
    if isinstance(rows, LowerRows) and list(map(id, rows)) == list(map(id, rows.original_rows)):
        return rows.matrix
    size = len(rows)
    return tf.stack([tf.pad(row[:, 0], [[0, size - row.shape[0]], [0, 0]]) for row in rows])


class Tree(NamedTuple):
    """What is searched, for F vectors on each of C channels."""

    lower: tf.Tensor
    """L, [K, K, C]."""
    symbols: tf.Tensor
    """s, [K, F, C]."""
    tau: float
    num_candidates: int | None
    """T, the children of a node; None for all integers."""
    reduction: str = "none"
    """In a reduced basis t has no bound, and the T children lie around the Babai estimate."""

    @property
    def num_levels(self) -> int:
        return self.lower.shape[0]

    @property
    def bound(self) -> int | None:
        """T if t stays within the set of eq. (10), else None."""
        return self.num_candidates if self.reduction == "none" else None

    def root(self) -> Branches:
        return Branches([], zeros(self.symbols[:1]))

    def level(self, index: int | tf.Tensor) -> "Level":
        return Level(self, index, self.lower[index], self.symbols[index])

    def single_leaf(self, shifts: tf.Tensor, num_nodes: tf.Tensor | float) -> SearchResult:
        """Return the result of a search that found only t = `shifts`."""
        residuals = matvec(self.lower, self.symbols + self.tau * shifts)
        return SearchResult(shifts, dot_rows(residuals, residuals)[None], num_nodes)

    def best_shifts(self, leaves: Branches) -> tf.Tensor:
        """Return t of the leaf with the least metric, [K, F, C]."""
        winner = pick_rows(leaves.path, least_row(leaves.metrics))
        return xla_barrier(tf.math.rint((winner - self.symbols) / self.tau))


@dataclasses.dataclass
class Level:
    """Level i of a tree: row i of L [K, C], and s_i [F, C]."""

    tree: Tree
    index: int | tf.Tensor
    row: tf.Tensor
    symbol: tf.Tensor

    @functools.cached_property
    def diagonal(self) -> tf.Tensor:
        """L_ii, [1, 1, C]."""
        return self.row[self.index][None, None]

    def feedback(self, path: Path) -> tf.Tensor:
        """Return sum_j L_ij (s_j + tau t_j) over the levels j already decided, [B, F, C]."""
        if not path:
            return tf.zeros([], self.row.dtype)
        if not forms.tracing_for_xla():  # A few large ops are traced and launched sooner.
            return dot_rows(self.row[: len(path), None, None], tf.stack(path))
        terms = [entry * value for entry, value in zip(tf.unstack(self.row), path)]
        return cpu_barrier(sum(terms[1:], terms[0]))

    def babai_estimate(self, feedback: tf.Tensor) -> tf.Tensor:
        """Return the real t_i that would add nothing to the metric, before it is rounded."""
        return (feedback / self.diagonal + self.symbol) * (-1 / self.tree.tau)

    def children(self, parents: Branches, feedback: tf.Tensor, shifts: tf.Tensor) -> Branches:
        """Return the child of each of `parents` whose t_i is in `shifts`."""
        values = cpu_barrier(self.symbol + self.tree.tau * shifts)
        metrics = visit(parents.metrics, feedback + self.diagonal * values)
        return Branches(self.extended(parents.path, values), cpu_barrier(metrics))

    def extended(self, path: Path, values: tf.Tensor) -> Path:
        """Return `path` with this level's s + tau t."""
        return [*path, values]


def visit(metrics: tf.Tensor, residuals: tf.Tensor) -> tf.Tensor:
    """Return the accumulated metrics of a level's nodes: one visited node per value returned."""
    return metrics + tf.square(residuals)


def candidates(num_candidates: int) -> list[int]:
    """Return the set A of eq. (10).

    >>> candidates(5)
    [-2, -1, 0, 1, 2]
    """
    return list(range(-(num_candidates // 2), num_candidates // 2 + 1))


def nearest(estimate: tf.Tensor, num_candidates: int | None) -> tf.Tensor:
    """Return the candidate closest to `estimate`."""
    shift = tf.math.rint(estimate)
    if num_candidates is None:
        return shift
    return tf.maximum(tf.minimum(shift, num_candidates // 2), -(num_candidates // 2))


def nth_nearest(estimate: tf.Tensor, rank: tf.Tensor, num_candidates: int | None) -> tf.Tensor:
    """Return the candidate that is `rank`-th closest to `estimate`, counting from 0.

    The rank + 1 closest candidates are consecutive, so the answer is the end of that window
    which is further from `estimate`.

    >>> nth_nearest(tf.constant(1.2), tf.range(5.0), 5).numpy().astype(int)
    array([ 1,  2,  0, -1, -2])
    """
    start = _window_start(estimate, rank, num_candidates)
    return tf.where(start < estimate - 0.5 * rank, start, start + rank)


def nth_distance(estimate: tf.Tensor, rank: tf.Tensor, num_candidates: int) -> tf.Tensor:
    """Return the distance from `estimate` to `nth_nearest`, in fewer operations."""
    offset = estimate - _window_start(estimate, rank, num_candidates)
    return tf.maximum(offset, rank - offset)


def _window_start(estimate: tf.Tensor, rank: tf.Tensor, num_candidates: int | None) -> tf.Tensor:
    start = tf.math.ceil(estimate - (0.5 * rank + 0.5))
    if num_candidates is None:
        return start
    return tf.minimum(tf.maximum(start, -(num_candidates // 2)), num_candidates // 2 - rank)
