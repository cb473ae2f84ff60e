"""The fixed-complexity sphere encoder of Section IV. THP is its case p = 0."""

import functools

import tensorflow as tf

from vp_sionna.lattice import tree
from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.kernels.elementwise import column
from vp_sionna.lattice.kernels.forms import materialize
from vp_sionna.lattice.tree import Branches, Level


def fse_search(
    lower: tf.Tensor,
    symbols: tf.Tensor,
    tau: float,
    num_candidates: int | None,
    num_full_levels: int,
    is_centred: bool = False,
) -> tree.SearchResult:
    """Expand the first p levels fully, the others singly, and take the best of the T^p leaves.

    `is_centred` lifts the bound on t: the candidates are the T integers nearest to the ideal one.
    """
    single_levels = range(num_full_levels, lower.shape[0])
    branches, num_nodes = Branches([], forms.zeros(symbols[:1])), 0
    for index in range(num_full_levels):
        branches = full_expansion(
            tau, num_candidates or 1, is_centred, Level.of(lower, symbols, index), branches
        )
        num_nodes += branches.metrics.shape[0]
    step = functools.partial(single_expansion, tau, None if is_centred else num_candidates)
    leaves = tree.descend(step, branches, lower, symbols, single_levels)
    num_nodes += len(single_levels) * leaves.metrics.shape[0]
    return tree.SearchResult(tree.best_shifts(leaves, symbols, tau), leaves.metrics, num_nodes)


def full_expansion(
    tau: float, num_candidates: int, is_centred: bool, level: Level, branches: Branches
) -> Branches:
    """Every branch gets all T children."""
    shifts = column(tree.candidates(num_candidates) * branches.metrics.shape[0], branches.metrics)
    *path, metrics = (tf.repeat(x, num_candidates, 0) for x in [*branches.path, branches.metrics])
    carried = level.feedback(path)
    if is_centred:
        shifts += tree.nearest(tree.ideal_shift(carried, level.diagonal, level.symbol, tau), None)
    values = level.symbol + tau * shifts
    metrics = tree.visit(metrics, carried + level.diagonal * values)
    return Branches(level.extended(path, values), metrics)


def single_expansion(
    tau: float, num_candidates: int | None, level: Level, branches: Branches
) -> Branches:
    """Every branch gets its best child: the decision-feedback path, found by rounding."""
    carried = level.feedback(branches.path)
    ideal = tree.ideal_shift(carried, level.diagonal, level.symbol, tau)
    values = materialize(level.symbol + tau * tree.nearest(ideal, num_candidates))
    metrics = tree.visit(branches.metrics, carried + level.diagonal * values)
    return Branches(level.extended(branches.path, values), materialize(metrics))
