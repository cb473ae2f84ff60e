"""QRDM-E: a breadth-first search that keeps the M best nodes of each level."""

import functools

import tensorflow as tf

from vp_sionna.lattice import tree
from vp_sionna.lattice.beam import child_metric, inherit, prune
from vp_sionna.lattice.complexity import qrdm_nodes
from vp_sionna.lattice.fse import best_path
from vp_sionna.lattice.rows import column, keep, tracing_for_xla

# A loop over levels carries the zeros of L, but XLA compiles unrolled levels slowly.
_LEVELS_PER_XLA_LOOP = 4


def qrdm_search(
    lower: list[tf.Tensor], symbols: tf.Tensor, tau: float, num_candidates: int, num_survivors: int
) -> tree.SearchResult:
    """Search with a beam of M. The node count is the paper's: every child of every survivor."""
    last = len(lower) - 1
    width = min(num_survivors, num_candidates ** len(lower))

    # The root's children need no pruning. An infinite metric marks an empty place in the beam.
    ranks, ideal = column(range(width), symbols), symbols[0] / -tau
    metrics = child_metric(0, ideal, tau * lower[0][0], ranks, num_candidates)
    paths = keep(symbols[0] + tau * tree.nth_nearest(ideal, ranks, num_candidates))[None]

    def aim(row: tf.Tensor, level: tf.Tensor, paths: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Each survivor's ideal t at `level`, and the residual per unit of t."""
        diagonal = keep(row[level])
        carried = tree.feedback(tf.unstack(row), tf.unstack(paths))
        return keep(tree.ideal_shift(carried, diagonal, keep(symbols[level]), tau)), tau * diagonal

    def descend(
        first: int, rows: tf.Tensor, level: tf.Tensor, paths: tf.Tensor, metrics: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        ideal, step = aim(keep(rows[level - first]), level, paths)
        parents, shifts, children = prune(metrics, ideal, step, num_candidates)
        values = (symbols[level] + tau * shifts)[None]
        extended = tf.tensor_scatter_nd_update(inherit(paths, parents), [[level]], values)
        return level + 1, extended, tf.ensure_shape(children, metrics.shape)

    stride = _LEVELS_PER_XLA_LOOP if tracing_for_xla() else 1
    for first in range(1, last, stride):
        rows = tree.padded(lower[first : min(first + stride, last)])
        paths = tf.pad(paths, [[0, rows.shape[0]], [0, 0], [0, 0], [0, 0]])
        _, paths, metrics = tf.while_loop(
            lambda *_: True,
            functools.partial(descend, first, rows),
            (tf.constant(first), paths, metrics),
            maximum_iterations=rows.shape[0],
        )

    # The winner is some survivor's nearest child. A graph prunes this level only on request.
    ideal, step = aim(lower[last], last, paths)
    shifts = tree.nearest(ideal, num_candidates)
    nearest_metrics = keep(metrics + tf.square(step * (shifts - ideal)))
    winner = best_path([*tf.unstack(paths), symbols[last] + tau * shifts], nearest_metrics)
    return tree.SearchResult(
        tree.shifts_of(winner, symbols, tau),
        prune(metrics, ideal, step, num_candidates)[2],
        qrdm_nodes(len(lower), num_candidates, num_survivors),
    )
