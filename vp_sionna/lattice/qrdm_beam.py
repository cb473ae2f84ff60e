"""QRDM-E with a beam of one width throughout. It keeps the survivors of `qrdm.best_children`.

A narrow beam is pruned by a merge, elementwise across the batch. A GPU would give each vector's
sort a whole block of threads. One width also lets XLA loop over the levels.
"""

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import column, gather_rows, least_rows, least_tag, pick_row
from vp_sionna.backend.forms import cpu_barrier, xla_barrier
from vp_sionna.backend.graphs import with_free_axes
from vp_sionna.lattice.fse import descend
from vp_sionna.lattice.tree import (
    Branches,
    Level,
    Path,
    Tree,
    nearest,
    nth_distance,
    nth_nearest,
    visit,
)

# A merge's work grows with the square of the beam's width, and XLA fuses much of that work away.
_WIDEST_BEAM, _WIDEST_COMPILED_BEAM = 16, 32
_TAGS_PER_PARENT = _WIDEST_COMPILED_BEAM  # No parent has more children in the beam.


def is_narrow(num_survivors: int) -> bool:
    """Return whether a merge prunes this beam faster than a sort does."""
    return num_survivors <= (_WIDEST_COMPILED_BEAM if forms.tracing_for_xla() else _WIDEST_BEAM)


def survivors_above_leaves(tree: Tree, num_survivors: int) -> Branches:
    """Return the beam before the last level. An infinite metric marks an empty place in it."""
    count, first = tree.num_candidates or 1, tree.level(0)
    # The root's children need no merge.
    estimate = first.symbol / -tree.tau
    ranks = column(range(min(num_survivors, count**tree.num_levels)), estimate, rank=3)
    survivors = Branches(
        [cpu_barrier(first.symbol + tree.tau * nth_nearest(estimate, ranks, count))],
        _child_metric(0, estimate, tree.tau * first.diagonal, ranks, count),
    )
    return descend(best_children, tree, survivors, range(1, tree.num_levels - 1))


def best_children(level: Level, parents: Branches) -> Branches:
    """Return as many of the best children as there are `parents`, best first."""
    tree, count = level.tree, level.tree.num_candidates or 1
    step = tree.tau * level.diagonal
    estimate = xla_barrier(level.babai_estimate(level.feedback(parents.path)))
    middle = None
    if tree.reduction != "none":  # The T candidates lie around the nearest integer.
        middle = nearest(estimate, None)
        estimate = xla_barrier(estimate - middle)

    prune = merge if is_narrow(estimate.shape[0]) else _sort
    if not forms.tracing_for_xla():  # One graph serves all levels, and eager calls too.
        prune = with_free_axes(prune, (1, 2), (1, 2), (2,))
    found = prune(parents.metrics, estimate, step, num_candidates=count)
    chosen, ranks = (tf.ensure_shape(x, parents.metrics.shape) for x in found)

    metrics, estimate = _inherit([parents.metrics, estimate], chosen)
    shifts = nth_nearest(estimate, ranks, count)
    if middle is not None:
        shifts += _inherit([middle], chosen)[0]
    path = level.extended(_inherit(parents.path, chosen), level.symbol + tree.tau * shifts)
    return Branches(path, _child_metric(metrics, estimate, step, ranks, count))


def merge(
    metrics: tf.Tensor, estimate: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the parent of each of the B best children and its rank among its siblings, [B, F, C].

    The child t adds (step (t - estimate))^2 to its parent's metric, so siblings are already in
    order, nearest to `estimate` first. One child of each parent competes at a time, and the
    winner's next sibling takes its place. Take three parents with the metrics 0, 0.5 and 2, the
    estimates 0.4, -1 and 0, and a step of 1:

        competitors         winner
        0.16  0.5   2       parent 0, rank 0
        0.36  0.5   2       parent 0, rank 1
        1.96  0.5   2       parent 1, rank 0

    >>> example = tf.constant([[0, 0.5, 2], [0.4, -1, 0]])[..., None, None]
    >>> [np.ravel(x).astype(int).tolist() for x in merge(*example, 1.0, 3)]
    [[0, 0, 1], [0, 1, 0]]
    """
    width = metrics.shape[0]
    # A tag names a child: its parent's first tag plus its rank.
    first_tags = column(_TAGS_PER_PARENT * np.arange(width), metrics)

    def take_best(index: int | tf.Tensor, state: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, ...]:
        ranks, winners = state
        tags = first_tags + ranks
        best = least_tag(_child_metric(metrics, estimate, step, ranks, num_candidates), tags)
        ranks += tf.cast(tf.equal(tags, best), ranks.dtype)
        return ranks, forms.with_next_row(winners, index, best)

    zeros = forms.zeros(metrics)
    _, winners = forms.loop(take_best, (zeros, zeros), width)
    parents = tf.floor(winners / _TAGS_PER_PARENT)
    return tf.cast(parents, forms.integer_type()), winners - _TAGS_PER_PARENT * parents


def _sort(
    metrics: tf.Tensor, estimate: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return what `merge` does, for a wide beam."""
    width, ranks = metrics.shape[0], column(range(num_candidates), estimate, rank=4)
    children = _child_metric(metrics, estimate, step, ranks, num_candidates)
    ordered = tf.where(tf.math.is_nan(children), tf.constant(np.inf, children.dtype), children)
    _, best_ranks, parents = least_rows(ordered, width)
    return parents, tf.cast(best_ranks, estimate.dtype)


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


def _inherit(values: Path, parents: tf.Tensor) -> Path:
    """Give each child its parent's `values`."""
    is_listed = isinstance(values, list)
    # XLA fuses the choices among a few parents into one pass, which is faster than a gather.
    is_fused = forms.tracing_for_xla() and is_narrow(parents.shape[0])
    if is_fused and is_listed and forms.current() == "gpu":
        return [pick_row(x, parents) for x in values]
    stacked = tf.stack(values) if is_listed else values
    if is_fused:
        inherited = xla_barrier(pick_row(tf.transpose(stacked, [1, 0, 2, 3])[:, :, None], parents))
    else:
        inherited = gather_rows(stacked, parents)
    return tf.unstack(inherited) if is_listed else inherited
