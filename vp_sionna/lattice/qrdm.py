"""QRDM-E: a breadth-first search that keeps the M best nodes of each level."""

import functools

import tensorflow as tf

from vp_sionna.lattice import beam, tree
from vp_sionna.lattice.complexity import qrdm_nodes
from vp_sionna.lattice.elementwise import column, materialize
from vp_sionna.lattice.fse import best_path

# A loop over levels carries the zeros of L, but XLA compiles unrolled levels slowly.
_LEVELS_PER_LOOP = 4


def qrdm_search(
    lower: list[tf.Tensor], symbols: tf.Tensor, tau: float, num_candidates: int, num_survivors: int
) -> tree.SearchResult:
    """Search with a beam of M. The node count is the paper's: every child of every survivor."""
    width = min(num_survivors, num_candidates ** len(lower))
    # The root's children need no pruning. An infinite metric marks an empty place in the beam.
    ranks, ideal = column(range(width), symbols), symbols[0] / -tau
    metrics = beam.child_metric(0, ideal, tau * lower[0][0], ranks, num_candidates)
    first = materialize(symbols[0] + tau * tree.nth_nearest(ideal, ranks, num_candidates))

    descend = _descend_fused if beam.is_fused(width) else _descend_gathering
    path, metrics = descend(lower[:-1], symbols, tau, num_candidates, first, metrics)

    # The winner is some survivor's nearest child. A graph prunes this level only on request.
    row = tf.unstack(lower[-1])
    ideal = materialize(tree.ideal_shift(tree.feedback(row, path), row[-1], symbols[-1], tau))
    shifts, step = tree.nearest(ideal, num_candidates), tau * row[-1]
    nearest_metrics = materialize(metrics + tf.square(step * (shifts - ideal)))
    winner = best_path([*path, symbols[-1] + tau * shifts], nearest_metrics)
    return tree.SearchResult(
        tree.shifts_of(winner, symbols, tau),
        beam.prune(metrics, ideal, step, num_candidates)[2],
        qrdm_nodes(len(lower), num_candidates, num_survivors),
    )


def _descend_fused(
    lower: list[tf.Tensor],
    symbols: tf.Tensor,
    tau: float,
    num_candidates: int,
    first: tf.Tensor,
    metrics: tf.Tensor,
) -> tuple[list[tf.Tensor], tf.Tensor]:
    """The survivors' s + tau t at each level of `lower`, and their metrics. All is elementwise."""

    def descend(
        start: int, rows: tf.Tensor, level: tf.Tensor, paths: tf.Tensor, metrics: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        row, s = materialize(rows[level - start]), materialize(symbols[level])
        diagonal = materialize(row[level])
        carried = tree.feedback(tf.unstack(row), tf.unstack(paths))
        ideal = materialize(tree.ideal_shift(carried, diagonal, s, tau))
        parents, shifts, children = beam.prune(metrics, ideal, tau * diagonal, num_candidates)
        values = (s + tau * shifts)[None]
        extended = tf.tensor_scatter_nd_update(beam.select(paths, parents), [[level]], values)
        return level + 1, extended, tf.ensure_shape(children, metrics.shape)

    paths = first[None]  # [levels, M, F, C]
    for start in range(1, len(lower), _LEVELS_PER_LOOP):
        rows = tree.padded(lower[start : start + _LEVELS_PER_LOOP])
        paths = tf.pad(paths, [[0, rows.shape[0]], [0, 0], [0, 0], [0, 0]])
        _, paths, metrics = tf.while_loop(
            lambda *_: True,
            functools.partial(descend, start, rows),
            (tf.constant(start), paths, metrics),
            maximum_iterations=rows.shape[0],
        )
    return tf.unstack(paths), metrics


def _descend_gathering(
    lower: list[tf.Tensor],
    symbols: tf.Tensor,
    tau: float,
    num_candidates: int,
    first: tf.Tensor,
    metrics: tf.Tensor,
) -> tuple[list[tf.Tensor], tf.Tensor]:
    """The same with the levels on the last axis, so that one index gathers a whole path."""
    paths = first[..., None]  # [M, F, C, levels]
    for level, row in enumerate(lower[1:], 1):
        carried = materialize(tf.reduce_sum(paths * tf.transpose(row[:-1], [1, 2, 0]), -1))
        ideal = materialize(tree.ideal_shift(carried, row[-1], symbols[level], tau))
        parents, shifts, metrics = beam.prune(metrics, ideal, tau * row[-1], num_candidates)
        values = (symbols[level] + tau * shifts)[..., None]
        paths = materialize(tf.concat([beam.gather(paths, parents), values], -1))
    return tf.unstack(tf.transpose(paths, [3, 0, 1, 2])), metrics
