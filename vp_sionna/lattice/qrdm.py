"""QRDM-E of Section III-B: a breadth-first search that keeps the best nodes of each level."""

import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import column, finite, gather_rows, least_rows
from vp_sionna.lattice import qrdm_beam
from vp_sionna.lattice.complexity import qrdm_nodes
from vp_sionna.lattice.fse import single_expansion
from vp_sionna.lattice.tree import Branches, Level, SearchResult, Tree, candidates, nearest, visit


def qrdm_search(tree: Tree, num_survivors: int) -> SearchResult:
    """Expand every survivor, keep the M best children, and at the last level take the best."""
    last = tree.level(tree.num_levels - 1)
    if qrdm_beam.is_narrow(num_survivors) or forms.tracing_for_xla():
        survivors = qrdm_beam.survivors_above_leaves(tree, num_survivors)
        leaves = qrdm_beam.best_children(last, survivors)
    else:
        survivors = tree.root()
        for index in range(last.index):
            survivors = best_children(tree.level(index), survivors, num_survivors)
        leaves = best_children(last, survivors, num_survivors)
    # The winner is some survivor's nearest child, so a graph prunes the leaves only on request.
    return SearchResult(
        tree.best_shifts(single_expansion(last, survivors)),
        leaves.metrics,
        qrdm_nodes(tree.num_levels, tree.num_candidates or 1, num_survivors),
    )


def best_children(level: Level, parents: Branches, count: int) -> Branches:
    """Return the best `count` of all T children of each of `parents`, best first."""
    tree, width = level.tree, parents.metrics.shape[0]
    feedback = level.feedback(parents.path)
    middle = level.symbol[None]  # s + tau t of each parent's middle child
    if tree.reduction != "none":
        middle += tree.tau * nearest(level.babai_estimate(feedback), None)
    # Likely winners first, which spares the sort most of its work.
    shifts = column(sorted(candidates(tree.num_candidates or 1), key=abs), middle, rank=4)
    step = finite(tree.tau * level.diagonal)
    metrics = visit(parents.metrics, finite(feedback + level.diagonal * middle) + step * shifts)
    metrics, child, parent = least_rows(metrics, min(count, shifts.shape[0] * width))
    shift = tf.gather(shifts[:, 0, 0, 0], child)
    inherited = tf.stack([*parents.path, tf.broadcast_to(middle, tf.shape(parents.metrics))])
    *path, middle = tf.unstack(gather_rows(inherited, parent))
    return Branches([*path, middle + tree.tau * shift], metrics)
