"""One level of a beam search: choosing the best children and handing them their parents' paths."""

import numpy as np
import tensorflow as tf

from vp_sionna.lattice import tree
from vp_sionna.lattice.fse import every_child
from vp_sionna.lattice.rows import column, dot_rows, equal, keep, least_tag, tracing_for_xla

# Up to this width, elementwise work of order M^2 beats sorting and gathering. It is a power of
# two, so that the fractions in tags are exact.
NARROW_BEAM = 32


def prune(
    metrics: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """(parent, t, metric) of the M best children of M survivors, best first, each [M, F, C].

    A child adds (step (t - ideal))^2 to its parent's metric.
    """
    choose = _merge if metrics.shape[0] <= NARROW_BEAM else _top_k
    return choose(metrics, ideal, step, num_candidates)


def child_metric(
    parent: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, rank: tf.Tensor, num_candidates: int
) -> tf.Tensor:
    """The metric of the child that is `rank`-th nearest to `ideal`; infinite if there is none."""
    metric = tree.visit(parent, step * tree.nth_distance(ideal, rank, num_candidates))
    return keep(tf.where(rank < num_candidates, metric, tf.constant(np.inf, metric.dtype)))


def inherit(values: tf.Tensor, parents: tf.Tensor) -> tf.Tensor:
    """Give each child its parent's `values` [n, M, F, C]."""
    count, width = values.shape[:2]
    if tracing_for_xla() and width <= NARROW_BEAM:
        inherited = values[:, :1]
        for parent in range(1, width):
            inherited = tf.where(parents == parent, values[:, parent : parent + 1], inherited)
        return keep(inherited)
    # A gather is slow per index, so each index fetches all n values.
    shape = tf.shape(parents)[1:]
    num_vectors = shape[0] * shape[1]
    indices = parents * num_vectors + tf.reshape(tf.range(num_vectors), shape)
    gathered = tf.gather(tf.transpose(tf.reshape(values, [count, -1])), indices)
    return tf.ensure_shape(tf.transpose(gathered, [3, 0, 1, 2]), values.shape)


def _merge(
    metrics: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Prune with no sort.

    A parent's children are already in order, nearest to `ideal` first. So one child per parent
    competes at a time, and the winner's next sibling takes its place. A tag names a child: its
    rank among its siblings, plus its parent as a fraction.
    """
    width = metrics.shape[0]
    metrics = tf.minimum(metrics, metrics.dtype.max)  # 0 * infinity would be NaN.

    def take_best(
        index: tf.Tensor, heads: tf.Tensor, tags: tf.Tensor, taken: tf.TensorArray
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, tf.TensorArray]:
        best = least_tag(heads, tags, width)
        won = equal(tags, best)
        winner = tf.cast(won, tags.dtype)
        parent = keep(dot_rows(winner, metrics)), keep(dot_rows(winner, ideal))
        sibling = child_metric(*parent, step, tf.floor(best) + 1, num_candidates)
        heads = tf.ensure_shape(tf.where(won, sibling, heads), heads.shape)
        return index + 1, heads, tags + winner, taken.write(index, best)

    heads = tree.visit(metrics, step * (tree.nearest(ideal, num_candidates) - ideal))
    tags = tf.zeros_like(heads) + column(np.arange(width) / NARROW_BEAM, heads)
    taken = tf.TensorArray(tags.dtype, width, element_shape=tags.shape[1:])
    *_, taken = tf.while_loop(
        lambda *_: True, take_best, (0, heads, tags, taken), maximum_iterations=width
    )
    tags = tf.ensure_shape(taken.stack(), tags.shape)
    ranks = tf.floor(tags)
    parents = keep(tf.cast((tags - ranks) * NARROW_BEAM, tf.int32))
    metrics, ideal = tf.unstack(inherit(keep(tf.stack([metrics, ideal])), parents))
    shifts = tree.nth_nearest(ideal, ranks, num_candidates)
    return parents, shifts, child_metric(metrics, ideal, step, ranks, num_candidates)


def _top_k(
    metrics: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Prune by ranking all M T children."""
    width = metrics.shape[0]
    shifts = column(every_child(num_candidates, 0) * width, ideal)
    metrics, ideal = (tf.repeat(x, num_candidates, 0) for x in (metrics, ideal))
    children = tree.visit(metrics, step * (shifts - ideal))
    # NaN has no order, and top_k needs one.
    children = tf.where(tf.math.is_nan(children), tf.constant(np.inf, ideal.dtype), children)
    negated, indices = (tf.transpose(x) for x in tf.math.top_k(-tf.transpose(children), width))
    shifts = tf.cast(indices % num_candidates - num_candidates // 2, ideal.dtype)
    return indices // num_candidates, shifts, keep(-negated)
