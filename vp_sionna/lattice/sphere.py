"""The exact sphere encoder of Section III-A, eq. (11).

A Schnorr-Euchner depth-first search, in step across the batch. Every level on a vector's path has
a next child to try. The search would try them from the deepest level up, until one is inside the
sphere. So a step weighs them all at once, moves to that child, and counts those that it has passed.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms, loops
from vp_sionna.backend.elementwise import batch_numbers, dot_rows, max_rows, row_numbers, sum_rows
from vp_sionna.backend.forms import cpu_barrier, xla_barrier
from vp_sionna.lattice.tree import SearchResult, Tree, nth_nearest, visit

# Steps do not change a search that has ended, and each look at who is busy makes a GPU wait.
STEPS_PER_LOOK = 4


class _State(NamedTuple):
    """The searches of n vectors. Per-level fields are [K, n], the others [n].

    Child t_i adds (weight (t_i - estimate))^2 to its parent's metric.
    """

    first_row: tf.Tensor
    """Where the vector's rows begin in the `_estimate_table`."""
    depth: tf.Tensor
    """The deepest level with a child to try. It is -1 once the whole sphere is searched."""
    shifts: tf.Tensor
    weights: tf.Tensor
    estimates: tf.Tensor
    children_tried: tf.Tensor
    parent_metrics: tf.Tensor
    best_shifts: tf.Tensor
    best_metric: tf.Tensor
    num_nodes: tf.Tensor


def sphere_search(tree: Tree, max_nodes: int) -> SearchResult:
    """Find the best t. The radius starts infinite and shrinks to each better leaf.

    A vector that needs more than `max_nodes` keeps its best leaf so far and is marked as truncated.
    """
    num_levels, symbols = tree.num_levels, tree.symbols
    diagonal = tf.stack([tree.lower[k, k] for k in range(num_levels)])[:, None]
    table = _estimate_table(tree, diagonal)
    weights = tf.reshape(forms.spread(tree.tau * diagonal, symbols), [num_levels, -1])
    zeros, vectors = forms.zeros(weights), batch_numbers(weights[0])
    start = _State(
        first_row=vectors * num_levels,
        depth=forms.zeros(vectors),
        shifts=zeros,
        weights=weights,
        estimates=tf.reshape(symbols, [num_levels, -1]) / -tree.tau,
        children_tried=zeros,
        parent_metrics=zeros,
        best_shifts=zeros,
        best_metric=zeros[0] + np.inf,
        num_nodes=forms.zeros(vectors),
    )

    def steps(state: _State, _: object) -> _State:
        return forms.loop(lambda _, x: _step(tree, table, max_nodes, x), state, STEPS_PER_LOOK)

    end = loops.while_busy(functools.partial(_is_busy, max_nodes), steps, start)
    shape = tf.shape(symbols)
    num_nodes = tf.reshape(end.num_nodes, shape[1:])
    return SearchResult(
        tf.ensure_shape(tf.reshape(end.best_shifts, shape), symbols.shape),
        tf.reshape(end.best_metric, shape[1:])[None],
        tf.cast(tf.minimum(num_nodes, max_nodes), tf.int32),
        num_nodes > max_nodes,
    )


def _estimate_table(tree: Tree, diagonal: tf.Tensor) -> tf.Tensor:
    """Return a row [m_1 .. m_K, b] for each vector and level, [F C K, K + 1].

    The level's estimate is b + sum_j m_j t_j.
    """
    ratios = xla_barrier(-tf.transpose(tree.lower, [1, 0, 2])[:, :, None] / diagonal)
    offsets = dot_rows(ratios, tree.symbols[:, None]) / tree.tau
    below_diagonal = tf.constant(np.tri(tree.num_levels, k=-1).T[..., None, None], ratios.dtype)
    columns = tf.concat([forms.spread(ratios * below_diagonal, offsets), offsets[None]], 0)
    return xla_barrier(tf.reshape(tf.transpose(columns, [2, 3, 1, 0]), [-1, tree.num_levels + 1]))


def _is_busy(max_nodes: int, state: _State) -> tf.Tensor:
    return (state.depth >= 0) & (state.num_nodes <= max_nodes)


def _step(tree: Tree, table: tf.Tensor, max_nodes: int, state: _State) -> _State:
    """Move each vector to the next node of its search that is inside the sphere."""
    last, levels = tree.num_levels - 1, row_numbers(state.shifts)
    zero, no_level = tf.zeros([], table.dtype), tf.constant(-1, levels.dtype)
    children = cpu_barrier(nth_nearest(state.estimates, state.children_tried, tree.bound))
    metrics = xla_barrier(visit(state.parent_metrics, state.weights * (children - state.estimates)))
    has_child = levels <= state.depth
    if tree.num_candidates is not None:
        has_child &= state.children_tried < tree.num_candidates

    is_inside = has_child & (metrics < state.best_metric)
    level = xla_barrier(max_rows(tf.where(is_inside, levels, no_level)))
    num_nodes = state.num_nodes + sum_rows(tf.cast(has_child & (levels >= level), levels.dtype))
    is_here, is_deeper = tf.equal(levels, level), levels > level
    shifts = xla_barrier(tf.where(is_here, children, state.shifts))
    metric = xla_barrier(sum_rows(tf.where(is_here, metrics, zero)))
    is_best = tf.equal(level, last) & (num_nodes <= max_nodes)

    # The search goes down a level, but up from a leaf, whose later siblings are worse.
    next_depths = tf.constant([-1, *range(1, last + 1), last - 1], levels.dtype)
    depth = xla_barrier(tf.gather(next_depths, level + 1))
    row = tf.transpose(tf.gather(table, state.first_row + tf.maximum(depth, 0)))
    estimate = xla_barrier(row[-1] + dot_rows(row[:-1], shifts))
    return state._replace(
        depth=depth,
        shifts=shifts,
        estimates=tf.where(is_deeper, estimate, state.estimates),
        children_tried=tf.where(
            is_deeper, zero, state.children_tried + tf.cast(is_here, table.dtype)
        ),
        parent_metrics=tf.where(is_deeper, metric, state.parent_metrics),
        best_shifts=tf.where(is_best, shifts, state.best_shifts),
        best_metric=tf.where(is_best, metric, state.best_metric),
        num_nodes=num_nodes,
    )
