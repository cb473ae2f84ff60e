"""What the tree searches share. Each minimises |L (s + tau t)|^2, first level first."""

from typing import NamedTuple

import tensorflow as tf

from vp_sionna.lattice.elementwise import materialize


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


def padded(lower: list[tf.Tensor]) -> tf.Tensor:
    """Consecutive rows of L as one matrix, zeros included, [rows, columns, 1, C]."""
    size = lower[-1].shape[0]
    return tf.stack([tf.pad(row, [[0, size - row.shape[0]], [0, 0], [0, 0]]) for row in lower])


def feedback(row: list[tf.Tensor], path: list[tf.Tensor]) -> tf.Tensor:
    """sum_j L_ij (s_j + tau t_j) over the levels j already decided."""
    terms = [entry * value for entry, value in zip(row, path)]
    return materialize(sum(terms[1:], terms[0])) if terms else tf.zeros_like(row[0])[None]


def ideal_shift(carried: tf.Tensor, diagonal: tf.Tensor, s: tf.Tensor, tau: float) -> tf.Tensor:
    """The real t_i that would add nothing to the metric."""
    return (carried / diagonal + s) * (-1 / tau)


def visit(metrics: tf.Tensor, residuals: tf.Tensor) -> tf.Tensor:
    """The accumulated metrics of a level's nodes: one visited node per value returned."""
    return metrics + tf.square(residuals)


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


def shifts_of(perturbed: tf.Tensor, symbols: tf.Tensor, tau: float) -> tf.Tensor:
    """t, given s + tau t and s."""
    return tf.math.rint((perturbed - symbols) / tau)
