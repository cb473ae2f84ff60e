"""`qrdm.qrdm_search` for XLA: a beam of one width throughout, found without a sort if narrow."""

import functools

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import (
    column,
    finite,
    gather_rows,
    least_rows,
    least_tag,
    pick_row,
    row_numbers,
)
from vp_sionna.backend.forms import cpu_barrier, xla_barrier
from vp_sionna.lattice import level_loops
from vp_sionna.lattice.complexity import qrdm_nodes
from vp_sionna.lattice.fse import single_expansion
from vp_sionna.lattice.tree import (
    Branches,
    Level,
    Path,
    SearchResult,
    Tree,
    candidates,
    nearest,
    nth_distance,
    nth_nearest,
    visit,
)

# Up to this width, elementwise work of order B^2 beats sorting and gathering. It is a power of
# two, so that a tag splits into its bits.
NARROW_BEAM = 32

Pruned = tuple[tf.Tensor, tf.Tensor, tf.Tensor]
"""(parent, t, metric) of the B best children of B survivors, best first, each [B, F, C].

A child adds (step (t - estimate))^2 to its parent's metric.
"""


def qrdm_search(tree: Tree, num_survivors: int) -> SearchResult:
    count, first, last = tree.num_candidates or 1, tree.level(0), tree.level(tree.num_levels - 1)
    # The root's children, nearest first. An infinite metric marks an empty place in the beam.
    estimate = first.symbol / -tree.tau
    ranks = column(range(min(num_survivors, count**tree.num_levels)), estimate, rank=3)
    survivors = Branches(
        [cpu_barrier(first.symbol + tree.tau * nth_nearest(estimate, ranks, count))],
        _child_metric(0, estimate, tree.tau * first.diagonal, ranks, count),
    )
    step = functools.partial(_best_children, count)
    survivors = level_loops.descend(step, tree, survivors, range(1, last.index))
    return SearchResult(
        tree.best_shifts(single_expansion(last, survivors)),
        step(last, survivors).metrics,
        qrdm_nodes(tree.num_levels, count, num_survivors),
    )


def _best_children(num_candidates: int, level: Level, survivors: Branches) -> Branches:
    tau, is_reduced = level.tree.tau, level.tree.reduction != "none"
    estimate = xla_barrier(level.babai_estimate(level.feedback(survivors.path)))
    middles = nearest(estimate, None)
    prune = merge if forms.current() == "cpu" else count_ranks
    parents, shifts, metrics = (prune if estimate.shape[0] <= NARROW_BEAM else _sort)(
        survivors.metrics,
        xla_barrier(estimate - middles) if is_reduced else estimate,
        tau * level.diagonal,
        num_candidates,
    )
    if is_reduced:
        shifts += _inherit([middles], parents)[0]
    path = _inherit(survivors.path, parents)
    return Branches(level.extended(path, level.symbol + tau * shifts), metrics)


def _sort(metrics: tf.Tensor, estimate: tf.Tensor, step: tf.Tensor, num_candidates: int) -> Pruned:
    width, shifts = (
        metrics.shape[0],
        column(sorted(candidates(num_candidates), key=abs), estimate, 4),
    )
    metrics = tf.where(tf.math.is_nan(metrics), tf.constant(np.inf, metrics.dtype), metrics)
    metrics, chosen = least_rows(
        visit(metrics, shifts * finite(step) - finite(step * estimate)), width
    )
    return chosen % width, tf.gather(shifts[:, 0, 0, 0], chosen // width), cpu_barrier(metrics)


def merge(metrics: tf.Tensor, estimate: tf.Tensor, step: tf.Tensor, num_candidates: int) -> Pruned:
    """Prune on a CPU. A parent's children are already in order, nearest to `estimate` first.

    So one child per parent competes at a time, and the winner's next sibling takes its place.
    Take three parents with the metrics 0, 0.5 and 2, the estimates 0.4, -1 and 0, and a step of 1:

        heads               winner
        0.16  0.5   2       parent 0, t = 0
        0.36  0.5   2       parent 0, t = 1
        1.96  0.5   2       parent 1, t = -1

    >>> example = tf.constant([[0, 0.5, 2], [0.4, -1, 0]])[..., None, None]
    >>> [(np.ravel(x).astype(float).round(2) + 0).tolist() for x in merge(*example, 1.0, 3)]
    [[0.0, 0.0, 1.0], [0.0, 1.0, -1.0], [0.16, 0.36, 0.5]]

    A tag names a child: its rank among its siblings times NARROW_BEAM, plus its parent.
    """
    width = metrics.shape[0]

    def take_best(index: int | tf.Tensor, state: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, ...]:
        heads, tags, taken = state
        best = least_tag(heads, tags)
        parent = best & (NARROW_BEAM - 1)
        rank = tf.cast(best // NARROW_BEAM + 1, estimate.dtype)
        sibling = _child_metric(
            pick_row(metrics, parent), pick_row(estimate, parent), step, rank, num_candidates
        )
        won = tf.equal(parent, numbers)
        taken = tf.tensor_scatter_nd_update(taken, [[index]], best[None])
        return tf.where(won, sibling, heads), tf.where(won, best + NARROW_BEAM, tags), taken

    heads = visit(metrics, step * (nearest(estimate, num_candidates) - estimate))
    numbers = row_numbers(heads)
    tags = forms.spread(numbers, heads)
    tags = forms.loop(take_best, (heads, tags, forms.zeros(tags)), width)[2]
    parents, ranks = tags & (NARROW_BEAM - 1), tf.cast(tags // NARROW_BEAM, estimate.dtype)
    metrics, estimate = (cpu_barrier(pick_row(x, parents)) for x in (metrics, estimate))
    shifts = nth_nearest(estimate, ranks, num_candidates)
    return parents, shifts, _child_metric(metrics, estimate, step, ranks, num_candidates)


def count_ranks(
    metrics: tf.Tensor, estimate: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> Pruned:
    """Prune on a GPU. A child's place in the beam is the number of children that beat it.

    That takes more comparisons than a sort, but a few kernels and hardly any memory. No parent
    has more than B children in the beam, so only its nearest B compete.
    """
    width = metrics.shape[0]
    ranks = column(range(min(width, num_candidates)), estimate, rank=4)
    children = _child_metric(metrics, estimate, step, ranks, num_candidates)
    # As integers, which order as positive floats do and give NaN a place too.
    keys = tf.bitcast(tf.abs(children), tf.int32 if children.dtype == tf.float32 else tf.int64)
    keys = xla_barrier(tf.concat(tf.unstack(keys), 0))
    numbers = row_numbers(keys)
    ties = tf.cast(numbers[:, None] < numbers, keys.dtype)
    places = tf.reduce_sum(tf.cast(keys[:, None] - ties < keys, tf.int32), 0)
    is_chosen = tf.equal(places[:, None], numbers[:width])
    chosen = xla_barrier(tf.reduce_sum(tf.where(is_chosen, numbers[:, None], 0), 0))
    parents, ranks = chosen % width, tf.cast(chosen // width, estimate.dtype)
    metrics, estimate = pick_row(metrics, parents), pick_row(estimate, parents)
    shifts = nth_nearest(estimate, ranks, num_candidates)
    return (
        parents,
        shifts,
        xla_barrier(_child_metric(metrics, estimate, step, ranks, num_candidates)),
    )


def _child_metric(
    parent: tf.Tensor | float,
    estimate: tf.Tensor,
    step: tf.Tensor,
    rank: tf.Tensor,
    num_candidates: int,
) -> tf.Tensor:
    """Return the metric of the `rank`-th nearest child to `estimate`, or infinity if none is."""
    metric = visit(parent, step * nth_distance(estimate, rank, num_candidates))
    return cpu_barrier(tf.where(rank < num_candidates, metric, tf.constant(np.inf, metric.dtype)))


def _inherit(path: Path, parents: tf.Tensor) -> Path:
    """Give each child its parent's `path`."""
    if isinstance(path, list) and forms.current() == "gpu" and parents.shape[0] <= NARROW_BEAM:
        return [pick_row(values, parents) for values in path]
    levels = tf.stack(path) if isinstance(path, list) else path
    if parents.shape[0] <= NARROW_BEAM:
        inherited = xla_barrier(pick_row(tf.transpose(levels, [1, 0, 2, 3])[:, :, None], parents))
    else:
        inherited = gather_rows(levels, parents)
    return tf.unstack(inherited) if isinstance(path, list) else inherited
