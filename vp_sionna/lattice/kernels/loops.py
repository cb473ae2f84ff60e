"""The searches' loops: levels in a few stages, and a batch that narrows as its searches end."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.kernels.elementwise import dot_rows
from vp_sionna.lattice.kernels.forms import materialize
from vp_sionna.lattice.tree import Branches, Level, Tree

_SHORTEST_LOOP = 8
_NARROWING, _NUM_NARROWINGS = 4, 3


class _LoopedLevel(Level):
    """Its index is a tensor, and a path is one tensor that has room for the whole stage."""

    def feedback(self, path: tf.Tensor) -> tf.Tensor:
        return materialize(dot_rows(self.row[: path.shape[0], None, None], path))

    def extended(self, path: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
        return tf.tensor_scatter_nd_update(path, [[self.index]], values[None])


def descend(expansion: Callable, tree: Tree, branches: Branches, levels: range) -> Branches:
    """`fse.descend` in a few loops, which are traced and compiled sooner than each level."""
    for stage in forms.stages(levels, _SHORTEST_LOOP):
        if len(stage) == 1:
            branches = expansion(tree.level(stage.start), branches)
            continue

        def at(offset: tf.Tensor, branches: Branches, start: int = stage.start) -> Branches:
            level = tree.level(start + offset)
            stored = materialize(level.row), materialize(level.symbol)
            return expansion(_LoopedLevel(tree, level.index, *stored), branches)

        path = tf.stack(branches.path + [forms.zeros(branches.metrics)] * len(stage))
        path, metrics = forms.loop(at, Branches(path, branches.metrics), len(stage))
        branches = Branches(tf.unstack(path), metrics)
    return branches


def while_busy(
    is_busy: Callable, step: Callable, state: Any, narrowings: int = _NUM_NARROWINGS
) -> Any:
    """Repeat `step` on a `state` of searches, which run along its last axis, until none is busy.

    A few need far more steps than the rest. Whenever three quarters have ended, the remainder
    moves to a narrower batch; shapes stay static, as XLA needs. Besides the state, `step` gets the
    condition of this loop, for one of its own.
    """
    size = tf.size(state[0]) if state[0].shape[0] is None else state[0].shape[0]
    width = (size + _NARROWING - 1) // _NARROWING if narrowings else 0

    def busy(state: Any) -> tf.Tensor:
        return tf.cast(is_busy(state), tf.float32)

    def goes_on(state: Any) -> tf.Tensor:
        return tf.reduce_sum(busy(state)) > tf.cast(width, tf.float32)

    (state,) = tf.while_loop(goes_on, lambda state: (step(state, goes_on),), (state,))
    if not narrowings:
        return state
    lanes = tf.cast(tf.math.top_k(busy(state), width).indices, forms.integer_type())

    def put_back(old: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
        updated = tf.tensor_scatter_nd_update(tf.transpose(old), lanes[:, None], tf.transpose(new))
        return tf.transpose(updated)

    narrow = tf.nest.map_structure(lambda field: tf.gather(field, lanes, axis=-1), state)
    return tf.nest.map_structure(put_back, state, while_busy(is_busy, step, narrow, narrowings - 1))
