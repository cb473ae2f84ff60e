"""One level of a beam search: choosing the best children and handing them their parents' paths."""

import numpy as np
import tensorflow as tf

from vp_sionna.lattice import tree
from vp_sionna.lattice.elementwise import (
    column,
    dot_rows,
    equal,
    least_tag,
    materialize,
    tracing_for_xla,
)
from vp_sionna.lattice.fse import every_child

# Up to this width, elementwise work of order M^2 beats sorting and gathering. It is a power of
# two, so that the fractions in tags are exact.
NARROW_BEAM = 32


def is_fused(width: int) -> bool:
    """Whether a beam runs elementwise. Its many small ops pay only if XLA fuses them."""
    return tracing_for_xla() and width <= NARROW_BEAM


def prune(
    metrics: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """(parent, t, metric) of the M best children of M survivors, best first, each [M, F, C].

    A child adds (step (t - ideal))^2 to its parent's metric.
    """
    choose = _merge if is_fused(metrics.shape[0]) else _top_k
    return choose(metrics, ideal, step, num_candidates)


def child_metric(
    parent: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, rank: tf.Tensor, num_candidates: int
) -> tf.Tensor:
    """The metric of the child that is `rank`-th nearest to `ideal`; infinite if there is none."""
    metric = tree.visit(parent, step * tree.nth_distance(ideal, rank, num_candidates))
    return materialize(tf.where(rank < num_candidates, metric, tf.constant(np.inf, metric.dtype)))


def select(values: tf.Tensor, parents: tf.Tensor) -> tf.Tensor:
    """Give each child its parent's `values` [n, M, F, C], in a form that XLA vectorises."""
    inherited = values[:, :1]
    for parent in range(1, values.shape[1]):
        inherited = tf.where(parents == parent, values[:, parent : parent + 1], inherited)
    return materialize(inherited)


def gather(values: tf.Tensor, parents: tf.Tensor) -> tf.Tensor:
    """Give each child its parent's `values` [M, F, C, n]."""
    shape = tf.shape(parents)[1:]
    num_vectors = shape[0] * shape[1]
    indices = parents * num_vectors + tf.reshape(tf.range(num_vectors), shape)
    gathered = tf.gather(tf.reshape(values, [-1, values.shape[-1]]), indices)
    return tf.ensure_shape(gathered, values.shape)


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
        parent = materialize(dot_rows(winner, metrics)), materialize(dot_rows(winner, ideal))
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
    parents = materialize(tf.cast((tags - ranks) * NARROW_BEAM, tf.int32))
    metrics, ideal = tf.unstack(select(materialize(tf.stack([metrics, ideal])), parents))
    shifts = tree.nth_nearest(ideal, ranks, num_candidates)
    return parents, shifts, child_metric(metrics, ideal, step, ranks, num_candidates)


def _top_k(
    metrics: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Prune by ranking all M T children."""
    width = metrics.shape[0]
    # Likely winners first, which spares top_k most updates of its heap.
    order = sorted(every_child(num_candidates, 0), key=abs)
    # NaN has no order, and top_k needs one. The factors still carry the NaN to the output.
    metrics, step, target = _finite(metrics, np.inf), _finite(step, 0), _finite(step * ideal, 0)
    children = tree.visit(metrics, column(order, ideal, rank=4) * step - target)
    negated = tf.transpose(tf.reshape(-children, [num_candidates * width, -1]))
    negated, indices = (
        tf.ensure_shape(tf.reshape(tf.transpose(x), tf.shape(ideal)), ideal.shape)
        for x in tf.math.top_k(negated, width)
    )
    shifts = tf.gather(tf.constant(order, ideal.dtype), indices // width)
    return indices % width, shifts, materialize(-negated)


def _finite(x: tf.Tensor, otherwise: float) -> tf.Tensor:
    return tf.where(tf.math.is_finite(x), x, tf.constant(otherwise, x.dtype))
