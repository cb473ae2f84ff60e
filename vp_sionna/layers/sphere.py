"""The sphere encoder."""

import functools
import warnings
from typing import Any

import tensorflow as tf

from vp_sionna.lattice.sphere import sphere_search
from vp_sionna.lattice.tree import SearchResult, matrix
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.spec import checks, options


@functools.lru_cache(32)
def _traced_search(num_levels: int, dtype: tf.DType, *settings: Any) -> Any:
    """Eager ops would take milliseconds per node."""
    shapes = [num_levels, num_levels, None], [num_levels, None, None]
    signature = [tf.TensorSpec(shape, dtype) for shape in shapes]
    return tf.function(lambda *x: sphere_search(*x, *settings), signature, autograph=False)


@register
class SpherePrecoder(Precoder):
    """Finds the best t exactly. See `Precoder` for shapes and shared options.

    A vector that uses up `max_nodes` is sent with its best t so far. It is marked in
    `precode(...).truncated` and counted in the variable `num_truncated`; an eager call also warns.

    Args:
        num_candidates: T, which bounds each t_i to +-(T - 1) / 2; None leaves t unbounded.
        max_nodes: the node budget of each vector.
    """

    def __init__(
        self, num_candidates: int | None = None, *, max_nodes: int = 100_000, **shared: Any
    ) -> None:
        super().__init__(**shared)
        self.num_candidates = None if num_candidates is None else checks.candidates(num_candidates)
        self.max_nodes = options.check("max_nodes", max_nodes)
        self.num_truncated = self.add_weight(
            shape=(), initializer="zeros", dtype="int64", trainable=False, name="num_truncated"
        )

    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        settings = self.tau, self.num_candidates, self.max_nodes, self.reduction == "lll"
        if not tf.executing_eagerly() or tf.config.functions_run_eagerly():
            return sphere_search(matrix(lower), symbols, *settings)
        return _traced_search(len(lower), symbols.dtype, *settings)(matrix(lower), symbols)

    def note_truncated(self, truncated: tf.Tensor) -> None:
        count = tf.reduce_sum(tf.cast(truncated, tf.int64))
        self.num_truncated.value.assign_add(count)
        if tf.executing_eagerly() and count > 0:
            warnings.warn(
                f"{int(count)} vectors reached max_nodes={self.max_nodes}, so their t may not be "
                'the best; raise max_nodes or use reduction="lll"',
                RuntimeWarning,
                stacklevel=2,
            )

    def values_per_vector(self, num_users: int) -> int:
        return 2 * num_users * (2 * num_users + 6)

    def check_users(self, num_users: int) -> None:
        super().check_users(num_users)
        if self.max_nodes < 2 * num_users:
            raise ValueError(
                f"max_nodes = {self.max_nodes} cannot reach a leaf {2 * num_users} levels down; "
                f"use at least {2 * num_users}"
            )
