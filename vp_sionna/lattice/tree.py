"""What the tree searches share. Each minimises |L (s + tau t)|^2 of eq. (8), first level first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.kernels.elementwise import dot_rows, least_row, pick_row
from vp_sionna.lattice.kernels.forms import materialize, settle

_SHORTEST_LOOP = 8


class SearchResult(NamedTuple):
    """The outcome of a search over F vectors on each of C channels."""

    perturbation: tf.Tensor
    """t as whole floats, [K, F, C]."""
    leaf_metrics: tf.Tensor
    """The metric of each leaf kept, [leaves, F, C]."""
    num_nodes: tf.Tensor | int
    """Nodes visited per vector: one number, or [F, C]."""
    truncated: tf.Tensor | bool = False
    """Whether the search was cut short: one value, or [F, C]."""


class Branches(NamedTuple):
    """B partial solutions."""

    path: Any
    """s + tau t at each level so far, each [B, F, C]: a list, or within a loop one tensor."""
    metrics: tf.Tensor
    """[B, F, C]"""


class Level(NamedTuple):
    """Level i of the tree: row i of L, and s_i."""

    index: Any
    row: tf.Tensor
    """[K, C]"""
    symbol: tf.Tensor
    """[F, C]"""

    @classmethod
    def of(cls, lower: tf.Tensor, symbols: tf.Tensor, index: Any) -> "Level":
        return cls(index, lower[index], symbols[index])

    @property
    def diagonal(self) -> tf.Tensor:
        """L_ii, [1, 1, C]."""
        return self.row[self.index][None, None]

    def feedback(self, path: Any) -> tf.Tensor:
        """sum_j L_ij (s_j + tau t_j) over the levels j already decided, [B, F, C]."""
        if not isinstance(path, list):
            return materialize(dot_rows(self.row[: path.shape[0], None, None], path))
        terms = [entry * value for entry, value in zip(tf.unstack(self.row), path)]
        return materialize(sum(terms[1:], terms[0])) if terms else tf.zeros([], self.row.dtype)

    def extended(self, path: Any, values: tf.Tensor) -> Any:
        """`path` with this level's s + tau t."""
        if isinstance(path, list):
            return [*path, values]
        return tf.tensor_scatter_nd_update(path, [[self.index]], values[None])


def descend(
    step: Callable[[Level, Branches], Branches],
    branches: Branches,
    lower: tf.Tensor,
    symbols: tf.Tensor,
    levels: range,
) -> Branches:
    """Apply `step`, which keeps the number of branches, at each of `levels`."""
    for stage in forms.stages(levels, _SHORTEST_LOOP):
        if len(stage) == 1:
            branches = step(Level.of(lower, symbols, stage.start), branches)
            continue

        def at(offset: tf.Tensor, branches: Branches, start: int = stage.start) -> Branches:
            index, row, symbol = Level.of(lower, symbols, start + offset)
            return step(Level(index, materialize(row), materialize(symbol)), branches)

        path = tf.stack(branches.path + [forms.zeros(branches.metrics)] * len(stage))
        path, metrics = forms.loop(at, Branches(path, branches.metrics), len(stage))
        branches = Branches(tf.unstack(path), metrics)
    return branches


def best_shifts(branches: Branches, symbols: tf.Tensor, tau: float) -> tf.Tensor:
    """t of the leaf with the least metric, [K, F, C]."""
    best = least_row(branches.metrics)
    if forms.current() == "cpu":  # One kernel to compile, not one per level.
        winner = pick_row(tf.stack(branches.path, 1), best)
    else:
        winner = tf.stack([pick_row(values, best) for values in branches.path])
    return settle(tf.math.rint((winner - symbols) / tau))


class Rows(list):
    """L as `Precoder.search` gets it: row k up to its diagonal, [k + 1, 1, C]."""

    def __init__(self, lower: tf.Tensor) -> None:
        super().__init__(row[: k + 1] for k, row in enumerate(tf.unstack(lower[:, :, None])))
        self.source = lower, tuple(map(id, self)), tuple(self)


def matrix(rows: list[tf.Tensor]) -> tf.Tensor:
    """L [K, K, C] from its rows, at no cost if they are unchanged `Rows`."""
    if isinstance(rows, Rows) and rows.source[1] == tuple(map(id, rows)):
        return rows.source[0]
    return tf.stack([tf.pad(row[:, 0], [[0, len(rows) - row.shape[0]], [0, 0]]) for row in rows])


def ideal_shift(carried: tf.Tensor, diagonal: tf.Tensor, s: tf.Tensor, tau: float) -> tf.Tensor:
    """The real t_i that would add nothing to the metric."""
    return (carried / diagonal + s) * (-1 / tau)


def visit(metrics: tf.Tensor, residuals: tf.Tensor) -> tf.Tensor:
    """The accumulated metrics of a level's nodes: one visited node per value returned."""
    return metrics + tf.square(residuals)


def candidates(num_candidates: int) -> list[int]:
    """The set A of eq. (10).

    >>> candidates(5)
    [-2, -1, 0, 1, 2]
    """
    return list(range(-(num_candidates // 2), num_candidates // 2 + 1))


def nearest(ideal: tf.Tensor, num_candidates: int | None) -> tf.Tensor:
    """The candidate closest to `ideal`."""
    shift = tf.math.rint(ideal)
    if num_candidates is None:
        return shift
    return tf.maximum(tf.minimum(shift, num_candidates // 2), -(num_candidates // 2))


def nth_nearest(ideal: tf.Tensor, rank: tf.Tensor, num_candidates: int | None) -> tf.Tensor:
    """The candidate that is `rank`-th closest to `ideal`, counting from 0.

    The rank + 1 closest candidates are consecutive, so the answer is the end of that window
    which the window before it lacks.

    >>> nth_nearest(tf.constant(1.2), tf.range(5.0), 5).numpy().astype(int)
    array([ 1,  2,  0, -1, -2])
    """
    start = _window_start(ideal, rank, num_candidates)
    return tf.where(start < _window_start(ideal, rank - 1, num_candidates), start, start + rank)


def nth_distance(ideal: tf.Tensor, rank: tf.Tensor, num_candidates: int) -> tf.Tensor:
    """The distance from `ideal` to `nth_nearest`, in half the operations."""
    offset = ideal - _window_start(ideal, rank, num_candidates)
    return tf.maximum(offset, rank - offset)


def _window_start(ideal: tf.Tensor, rank: tf.Tensor, num_candidates: int | None) -> tf.Tensor:
    start = tf.math.ceil(ideal - (rank + 1) * 0.5)
    if num_candidates is None:
        return start
    return tf.minimum(tf.maximum(start, -(num_candidates // 2)), num_candidates // 2 - rank)
