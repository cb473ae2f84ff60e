"""The fixed-complexity sphere encoder. THP is its case p = 0."""

import tensorflow as tf

from vp_sionna.lattice import tree
from vp_sionna.lattice.elementwise import column, dot_rows, mark_least, materialize


def fse_search(
    lower: list[tf.Tensor],
    symbols: tf.Tensor,
    tau: float,
    num_candidates: int | None,
    num_full_levels: int,
) -> tree.SearchResult:
    """Expand the first p levels fully, then follow the best child on all T^p branches at once.

    The best child is found by rounding, so the others cost nothing.
    """
    path: list[tf.Tensor] = []  # s + tau t of each level so far, [branches, F, C]
    metrics = tf.zeros_like(symbols[:1])
    num_nodes = 0
    for level, s in enumerate(tf.unstack(symbols)):
        row = tf.unstack(lower[level])
        if num_candidates is not None and level < num_full_levels:
            *path, metrics = (tf.repeat(x, num_candidates, 0) for x in [*path, metrics])
            shifts = column(every_child(num_candidates, level), symbols)
            carried = tree.feedback(row, path)
        else:
            carried = tree.feedback(row, path)
            shifts = tree.nearest(tree.ideal_shift(carried, row[-1], s, tau), num_candidates)
        path.append(materialize(s + tau * shifts))
        metrics = tree.visit(metrics, carried + row[-1] * path[-1])
        num_nodes += metrics.shape[0]
    metrics = materialize(metrics)
    winner = best_path(path, metrics)
    return tree.SearchResult(tree.shifts_of(winner, symbols, tau), metrics, num_nodes)


def every_child(num_candidates: int, level: int) -> list[int]:
    """t of each node at a fully expanded level.

    >>> every_child(3, 1)
    [-1, 0, 1, -1, 0, 1, -1, 0, 1]
    """
    reach = num_candidates // 2
    return list(range(-reach, reach + 1)) * num_candidates**level


def best_path(path: list[tf.Tensor], metrics: tf.Tensor) -> tf.Tensor:
    """Gather the branch with the least metric, [K, F, C]."""
    if metrics.shape[0] == 1:
        return tf.concat(path, 0)
    winner = mark_least(metrics)
    return materialize(tf.stack([dot_rows(winner, values) for values in path]))
