"""The fixed-complexity sphere encoder of Section IV. THP is its case p = 0."""

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import column
from vp_sionna.lattice import level_loops
from vp_sionna.lattice.complexity import fse_nodes
from vp_sionna.lattice.tree import (
    Branches,
    Expansion,
    Level,
    SearchResult,
    Tree,
    candidates,
    nearest,
)


def fse_search(tree: Tree, num_full_levels: int) -> SearchResult:
    """Expand the first p levels fully, the others singly, and take the best of the T^p leaves."""
    branches = tree.root()
    for index in range(num_full_levels):
        branches = full_expansion(tree.level(index), branches)
    leaves = descend(single_expansion, tree, branches, range(num_full_levels, tree.num_levels))
    num_nodes = fse_nodes(tree.num_levels, tree.num_candidates or 1, num_full_levels)
    return SearchResult(tree.best_shifts(leaves), leaves.metrics, num_nodes)


def full_expansion(level: Level, branches: Branches) -> Branches:
    """Give every branch all T children."""
    count = level.tree.num_candidates or 1
    num_parents = branches.metrics.shape[0]
    shifts = column(np.tile(candidates(count), num_parents), branches.metrics)
    parents = tf.nest.map_structure(lambda x: tf.repeat(x, count, 0), branches)
    feedback = level.feedback(parents.path)
    if level.tree.reduction != "none":
        shifts += nearest(level.babai_estimate(feedback), None)
    return level.children(parents, feedback, shifts)


def single_expansion(level: Level, branches: Branches) -> Branches:
    """Give every branch its best child, found by rounding: the decision-feedback path."""
    feedback = level.feedback(branches.path)
    return level.children(
        branches, feedback, nearest(level.babai_estimate(feedback), level.tree.bound)
    )


def descend(expansion: Expansion, tree: Tree, branches: Branches, levels: range) -> Branches:
    """Apply `expansion`, which keeps the number of branches, at each of `levels`."""
    if forms.is_traced_in_loops(len(levels)):
        return level_loops.descend(expansion, tree, branches, levels)
    for index in levels:
        branches = expansion(tree.level(index), branches)
    return branches
