"""What a user's search is given, and what is made of its answer."""

import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from vp_sionna.lattice.kernels.elementwise import batch_numbers
from vp_sionna.lattice.tree import SearchResult, Tree
from vp_sionna.numpy_behavior import users_rules


class SeededGenerator:
    """The methods of `tf.random.Generator` that a search needs, with no variable behind them.

    Each call in the code draws anew. In a `tf.while_loop`, fold the counter into `make_seeds()`.
    """

    def __init__(self, seed: tf.Tensor) -> None:
        self._seed, self._calls = seed, itertools.count()

    def normal(
        self, shape: Any, mean: Any = 0.0, stddev: Any = 1.0, dtype: Any = tf.float32
    ) -> tf.Tensor:
        return tf.random.stateless_normal(shape, self.make_seeds()[:, 0], mean, stddev, dtype)

    def uniform(
        self, shape: Any, minval: Any = 0, maxval: Any = None, dtype: Any = tf.float32
    ) -> tf.Tensor:
        return tf.random.stateless_uniform(shape, self.make_seeds()[:, 0], minval, maxval, dtype)

    def make_seeds(self, count: int = 1) -> tf.Tensor:
        """For `tf.random.stateless_*`, [2, count]."""
        seed = tf.stack([self._seed, tf.constant(next(self._calls), tf.int64)])
        return tf.random.stateless_uniform([2, count], seed, None, None, tf.int64)


def takes_rng(search: Callable) -> bool:
    return "rng" in inspect.signature(search).parameters


def seed_of(tree: Tree) -> tf.Tensor:
    """A hash of what is searched. The same draws then give the same t, whoever runs them."""
    values = tf.concat([tf.reshape(x, [-1]) for x in (tree.lower, tree.symbols)], 0)
    words = tf.cast(tf.bitcast(tf.cast(values, tf.float32), tf.int32), tf.int64)
    return tf.reduce_sum(words * (2 * tf.cast(batch_numbers(values), tf.int64) + 1))


def run_override(search: Callable, name: str, tree: Tree) -> SearchResult:
    """Call a subclass's `search`, which may return t, (t, nodes) or a `SearchResult`."""
    rows = [row[: k + 1] for k, row in enumerate(tf.unstack(tree.lower[:, :, None]))]
    rng = {"rng": SeededGenerator(seed_of(tree))} if takes_rng(search) else {}
    with users_rules():
        found = search(rows, tree.symbols, **rng)
    if isinstance(found, SearchResult):
        return found._replace(perturbation=_shifts(found.perturbation, name, tree))
    has_nodes = isinstance(found, tuple) and len(found) == 2 and _rank(found[0]) != 2
    shifts, nodes = found if has_nodes else (found, math.nan)
    return tree.single_leaf(_shifts(shifts, name, tree), nodes)


def _rank(x: Any) -> int | None:
    return len(x.shape) if hasattr(x, "shape") else None


def _shifts(found: Any, name: str, tree: Tree) -> tf.Tensor:
    wanted = (
        f"{name}.search must return t in the shape of symbols, [K, F, C] = {tree.symbols.shape}"
    )
    try:
        shifts = tf.convert_to_tensor(found)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, got {type(found).__name__}") from error
    if not (shifts.dtype.is_floating or shifts.dtype.is_integer):
        raise TypeError(f"{wanted}, as real whole numbers, got the type {shifts.dtype.name}")
    sizes = zip(shifts.shape, tree.symbols.shape) if shifts.shape.rank else ()
    if shifts.shape.rank not in (None, 3) or any(a not in (1, None, b or a) for a, b in sizes):
        raise ValueError(f"{wanted}, got {shifts.shape}")
    return tf.cast(shifts, tree.symbols.dtype) + tf.zeros_like(tree.symbols)
