"""The exact sphere encoder of Section III-A, eq. (11).

A Schnorr-Euchner depth-first search, which takes one node of each vector per step.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms, loops
from vp_sionna.backend.elementwise import batch_numbers, column, dot_rows
from vp_sionna.backend.forms import xla_barrier
from vp_sionna.lattice.tree import SearchResult, Tree, nth_nearest, visit


class _State(NamedTuple):
    """The searches of n vectors. Per-level fields are [K, n], the others [n]."""

    vector: tf.Tensor
    level: tf.Tensor  # -1 once the whole sphere is searched
    shifts: tf.Tensor
    children_tried: tf.Tensor
    parent_metrics: tf.Tensor
    best_shifts: tf.Tensor
    best_metric: tf.Tensor
    num_nodes: tf.Tensor


def sphere_search(tree: Tree, max_nodes: int) -> SearchResult:
    """Find the best t. The radius starts infinite and shrinks to each better leaf.

    A vector that reaches `max_nodes` keeps its best leaf so far and is marked as truncated.
    """
    lower, symbols, tau, *_ = tree
    zeros = forms.zeros(tf.reshape(symbols, [tree.num_levels, -1]))
    vector = batch_numbers(zeros[0])
    origin = forms.zeros(vector)
    start = _State(vector, origin, zeros, zeros, zeros, zeros, zeros[0] + np.inf, origin)
    step = functools.partial(_step, tree, _level_table(lower, symbols, tau), max_nodes)
    end = loops.while_busy(functools.partial(_is_busy, max_nodes), step, start)
    shape = tf.shape(symbols)
    return SearchResult(
        tf.ensure_shape(tf.reshape(end.best_shifts, shape), symbols.shape),
        tf.reshape(end.best_metric, shape[1:])[None],
        tf.cast(tf.reshape(end.num_nodes, shape[1:]), tf.int32),
        tf.reshape(end.level >= 0, shape[1:]),
    )


def _level_table(lower: tf.Tensor, symbols: tf.Tensor, tau: float) -> tf.Tensor:
    """Return one row [m_1 .. m_K, b, w] per vector and level, [F C K, K + 2].

    The level adds (w (t_i - estimate))^2 to the metric, where estimate = b + sum_j m_j t_j.
    """
    num_levels = lower.shape[0]
    matrix = tf.transpose(lower, [1, 0, 2])[:, :, None]
    diagonal = tf.stack([matrix[k, k] for k in range(num_levels)])
    ratios = xla_barrier(-matrix / diagonal)
    offsets = dot_rows(ratios, symbols[:, None]) / tau
    below_diagonal = tf.constant(np.tri(num_levels, k=-1).T[..., None, None], matrix.dtype)
    per_vector = forms.zeros(offsets) + 1
    parts = [
        ratios * below_diagonal * per_vector,
        offsets[None],
        (tau * diagonal * per_vector)[None],
    ]
    return xla_barrier(
        tf.reshape(tf.transpose(tf.concat(parts, 0), [2, 3, 1, 0]), [-1, num_levels + 2])
    )


def _is_busy(max_nodes: int, state: _State) -> tf.Tensor:
    return (state.level >= 0) & (state.num_nodes < max_nodes)


def _step(tree: Tree, table: tf.Tensor, max_nodes: int, state: _State, _: object) -> _State:
    """Try the next child at each vector's level: descend if it is in the sphere, else go up."""
    num_levels, busy = tree.num_levels, _is_busy(max_nodes, state)
    levels = column(range(num_levels), state.level, rank=2)
    here = tf.equal(levels, state.level) & busy
    below = tf.equal(levels, state.level + 1) & busy
    selector = tf.cast(here, table.dtype)

    row = tf.transpose(tf.gather(table, state.vector * num_levels + tf.maximum(state.level, 0)))
    estimate = xla_barrier(row[-2] + dot_rows(row[:-2], state.shifts))
    rank = xla_barrier(dot_rows(selector, state.children_tried))
    shift = xla_barrier(nth_nearest(estimate, rank, tree.bound))
    metric = xla_barrier(
        visit(dot_rows(selector, state.parent_metrics), row[-1] * (shift - estimate))
    )

    visited = busy if tree.num_candidates is None else busy & (rank < tree.num_candidates)
    inside = visited & (metric < state.best_metric)
    # A leaf's later siblings are worse, so a leaf is followed by a step up, too.
    is_leaf = inside & tf.equal(state.level, num_levels - 1)
    shifts = xla_barrier(tf.where(here, shift, state.shifts))
    descends, integer = inside & ~is_leaf, state.level.dtype
    following = _State(
        state.vector,
        state.level + tf.where(descends, tf.ones([], integer), -tf.cast(busy, integer)),
        shifts,
        tf.where(below, tf.zeros([], selector.dtype), state.children_tried + selector),
        tf.where(below & inside, metric, state.parent_metrics),
        tf.where(is_leaf, shifts, state.best_shifts),
        tf.where(is_leaf, metric, state.best_metric),
        state.num_nodes + tf.cast(visited, integer),
    )
    return _State(*(tf.ensure_shape(new, old.shape) for new, old in zip(following, state)))
