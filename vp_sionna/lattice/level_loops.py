"""Descends a tree in a few loops, which are traced and compiled sooner than each level."""

import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import dot_rows
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.lattice.tree import Branches, Expansion, Level, Tree

_SHORTEST_LOOP = 8


class _LoopedLevel(Level):
    """Its index is a tensor, and a path is one tensor that has room for the whole stage."""

    def feedback(self, path: tf.Tensor) -> tf.Tensor:
        return cpu_barrier(dot_rows(self.row[: path.shape[0], None, None], path))

    def extended(self, path: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
        return tf.tensor_scatter_nd_update(path, [[self.index]], values[None])


def descend(expansion: Expansion, tree: Tree, branches: Branches, levels: range) -> Branches:
    """Compute what `fse.descend` does, with one loop for each run of levels."""
    for stage in forms.stages(levels, _SHORTEST_LOOP):
        if len(stage) == 1:
            branches = expansion(tree.level(stage.start), branches)
            continue

        def at(offset: tf.Tensor, branches: Branches, start: int = stage.start) -> Branches:
            level = tree.level(start + offset)
            stored = cpu_barrier(level.row), cpu_barrier(level.symbol)
            return expansion(_LoopedLevel(tree, level.index, *stored), branches)

        path = tf.stack(branches.path + [forms.zeros(branches.metrics)] * len(stage))
        path, metrics = forms.loop(at, Branches(path, branches.metrics), len(stage))
        branches = Branches(tf.unstack(path), metrics)
    return branches
