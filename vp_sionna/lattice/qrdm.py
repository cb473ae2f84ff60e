"""QRDM-E of Section III-B: a breadth-first search that keeps the best nodes of each level."""

import functools

import numpy as np
import tensorflow as tf

from vp_sionna.lattice import tree
from vp_sionna.lattice.fse import single_expansion
from vp_sionna.lattice.kernels import beam, forms
from vp_sionna.lattice.kernels.elementwise import column
from vp_sionna.lattice.kernels.forms import materialize, settle
from vp_sionna.lattice.tree import Branches, Level


def qrdm_search(
    lower: tf.Tensor,
    symbols: tf.Tensor,
    tau: float,
    num_candidates: int,
    num_survivors: int,
    is_centred: bool = False,
) -> tree.SearchResult:
    """Expand every survivor, keep the best children, and at the last level take the best.

    The node count is that of eq. (13): every child of every survivor. `is_centred` is as for
    `fse_search`, with symbols that lie within one period.
    """
    num_levels = lower.shape[0]
    width = min(num_survivors, num_candidates**num_levels)
    step = functools.partial(_expand_and_prune, tau, num_candidates, is_centred)
    survivors = _first_level(tau, num_candidates, width, Level.of(lower, symbols, 0))
    survivors = tree.descend(step, survivors, lower, symbols, range(1, num_levels - 1))

    # The winner is some survivor's nearest child. A graph prunes this level only on request.
    last = Level.of(lower, symbols, num_levels - 1)
    nearest = single_expansion(tau, None if is_centred else num_candidates, last, survivors)
    num_nodes = sum(num_candidates * min(num_candidates**k, width) for k in range(num_levels))
    return tree.SearchResult(
        tree.best_shifts(nearest, symbols, tau), step(last, survivors).metrics, num_nodes
    )


def _expand_and_prune(
    tau: float, num_candidates: int, is_centred: bool, level: Level, survivors: Branches
) -> Branches:
    carried = level.feedback(survivors.path)
    ideal = settle(tree.ideal_shift(carried, level.diagonal, level.symbol, tau))
    prune = _pruning(survivors.metrics.shape[0])
    centres = tree.nearest(ideal, None)
    around = settle(ideal - centres) if is_centred else ideal
    parents, shifts, metrics = prune(
        survivors.metrics, around, tau * level.diagonal, num_candidates
    )
    if is_centred:
        shifts += beam.inherit([centres], parents)[0]
    path = beam.inherit(survivors.path, parents)
    return Branches(level.extended(path, level.symbol + tau * shifts), metrics)


def best_children(
    metrics: tf.Tensor, ideal: tf.Tensor, step: tf.Tensor, num_candidates: int
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """(parent, t, metric) of the B best children of B survivors, best first, each [B, F, C].

    A child adds (step (t - ideal))^2 to its parent's metric.
    """
    width = metrics.shape[0]
    # Likely winners first, which spares top_k most updates of its heap.
    order = sorted(tree.candidates(num_candidates), key=abs)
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


def _pruning(width: int) -> beam.Pruning:
    """`best_children`, or a way to the same beam that XLA can fuse."""
    if width > beam.NARROW_BEAM:
        return best_children
    return {"plain": best_children, "cpu": beam.merge, "gpu": beam.count_ranks}[forms.current()]


def _first_level(tau: float, num_candidates: int, width: int, level: Level) -> Branches:
    """The root's children, nearest first. An infinite metric marks an empty place in the beam."""
    ideal = level.symbol / -tau
    ranks = column(range(width), ideal, rank=3)
    values = level.symbol + tau * tree.nth_nearest(ideal, ranks, num_candidates)
    metrics = beam.child_metric(0, ideal, tau * level.diagonal, ranks, num_candidates)
    return Branches([materialize(values)], metrics)


def _finite(x: tf.Tensor, otherwise: float) -> tf.Tensor:
    return tf.where(tf.math.is_finite(x), x, tf.constant(otherwise, x.dtype))
