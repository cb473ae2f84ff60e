"""The contract of every search, whether it comes with the package or from a user.

A search is a function `search(lower, symbols)` that makes |L (s + tau t)|^2 small.

- `lower[k]` is row k of L up to its diagonal, [k + 1, 1, C], and `symbols` is s, [K, F, C].
- If it has an argument `rng`, that is a `SeededGenerator`.
- It returns t [K, F, C], the pair (t, nodes), or a `SearchResult`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from vp_sionna.backend.elementwise import batch_numbers
from vp_sionna.backend.numpy_behavior import users_rules
from vp_sionna.lattice.tree import LowerRows, SearchResult, Tree
from vp_sionna.precoding.rng import SeededGenerator, takes_rng


class Search(NamedTuple):
    """A search, with all that its callers need to know about it."""

    function: Callable[..., object] | None
    """This is None for a linear precoder."""
    name: str
    key: tuple[object, ...] | None = None
    """Searches with equal keys compute the same. Without a key, no graph is shared."""
    values_per_vector: Callable[[int], int] = lambda num_users: 2 * num_users
    varies_in_length: bool = False
    """Whether a batch waits for its longest search, so that small cache tiles would wait often."""


def run_search(search: Search, tree: Tree) -> SearchResult:
    """Call the search on `tree`, and return its answer as a `SearchResult`."""
    if search.function is None:
        raise TypeError(f"{search.name} is linear, so it has no search to run")
    rows, keywords = LowerRows.of(tree.lower), {}
    if takes_rng(search.function):
        keywords["rng"] = SeededGenerator(seed_of(tree))
    with users_rules():
        answer = search.function(rows, tree.symbols, **keywords)

    if isinstance(answer, SearchResult):
        return answer._replace(perturbation=_checked_t(answer.perturbation, search.name, tree))
    t, num_nodes = answer, math.nan
    # A pair of tensors [F, C] is not (t, nodes), but the two levels of t for a single user.
    if isinstance(answer, tuple) and len(answer) == 2 and _rank(answer[0]) != 2:
        t, num_nodes = answer
    return tree.single_leaf(_checked_t(t, search.name, tree), num_nodes)


def seed_of(tree: Tree) -> tf.Tensor:
    """Return a hash of what is searched, which in a sweep follows from its seed and its draws.

    It needs no state, so every tile of a compiled loop gets its own numbers, and a repeated call
    finds the same t.
    """
    values = tf.concat([tf.reshape(x, [-1]) for x in (tree.lower, tree.symbols)], 0)
    words = tf.cast(tf.bitcast(tf.cast(values, tf.float32), tf.int32), tf.int64)
    return tf.reduce_sum(words * (2 * tf.cast(batch_numbers(values), tf.int64) + 1))


def _rank(x: object) -> int | None:
    return len(x.shape) if hasattr(x, "shape") else None


def _checked_t(answer: object, name: str, tree: Tree) -> tf.Tensor:
    """Return the search's t in the type and the shape of the symbols."""
    shape, dtype = tree.symbols.shape, tree.symbols.dtype
    wanted = f"{name}.search must return t in the shape of symbols, [K, F, C] = {shape}"
    try:
        t = tf.convert_to_tensor(answer)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{wanted}, got {type(answer).__name__}") from error
    if not (t.dtype.is_floating or t.dtype.is_integer):
        raise TypeError(f"{wanted}, as real integers, got the type {t.dtype.name}")
    if t.shape == shape:
        return tf.cast(t, dtype)
    if t.shape.rank is not None:
        fits = [size in (1, None, full) or full is None for size, full in zip(t.shape, shape)]
        if t.shape.rank != 3 or not all(fits):
            raise ValueError(f"{wanted}, got {t.shape}")
    return tf.cast(t, dtype) + tf.zeros_like(tree.symbols)
