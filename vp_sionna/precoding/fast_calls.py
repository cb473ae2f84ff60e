"""Runs `pipeline.precode`, or a function like it, in the fastest way. No result depends on this."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms, tiles
from vp_sionna.backend.graphs import is_op_by_op, shared_graphs
from vp_sionna.lattice.complexity import factor_values
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.search import Search

Result = TypeVar("Result")
Inputs = tuple[tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor | None]
"""The symbols [..., U], the channel [..., U, M], the noise [..., 1 or U] and any gains [..., U]."""

_TRAILING_AXES = 1, 2, 1, 1
_FIXED_VALUES = int, float, str, tuple, type, type(None)
# Tracing costs about ten eager calls, so a few small ones are left alone.
_CALLS_BEFORE_TRACING, _LARGE_CALL_SYMBOLS = 10, 1000
_LEAST_TILES = 3


def graph_key(options: Options, search: Search) -> Hashable | None:
    """Return a key that fully describes a precoder's graphs, or None if there is none.

    A user's search, or an option that is a variable, can change while the key stays the same.
    """
    if search.key is None:
        return None
    if not all(isinstance(x, _FIXED_VALUES) for x in (*vars(options).values(), *search.key)):
        return None
    return options, search.key


def run(
    function: Callable[..., Result],
    options: Options,
    search: Search,
    inputs: Inputs,
    may_tile: bool = False,
    **flags: bool,
) -> Result:
    """Return `function(options, search, *inputs, **flags)`.

    Repeated eager calls run as one cached graph. If it `may_tile`, XLA on a CPU takes a large batch
    in tiles that fit the cache.
    """
    bound = functools.partial(function, options, search, **flags)
    key = graph_key(options, search)
    if key is None:
        return bound(*inputs)
    if is_op_by_op():
        return shared_graphs.run(
            (function, key, inputs[0].device, *flags.items()),
            bound,
            *inputs,
            shapes=tuple(map(_with_any_batch, inputs, _TRAILING_AXES)),
            untraced_calls=0 if _is_large(inputs) else _CALLS_BEFORE_TRACING,
            takes_turns=True,
        )
    if may_tile and (tiling := _tiling(options, search, inputs)):
        tile, is_cut = tiling
        return tiles.in_tiles(bound, tile, inputs, is_cut)
    return bound(*inputs)


def _with_any_batch(x: tf.Tensor | None, num_trailing: int) -> tuple[int | None, ...] | None:
    """Return the shape with unknown leading sizes. A size of 1 stays, as it is broadcast."""
    if x is None:
        return None
    leading = [1 if size == 1 else None for size in x.shape[:-num_trailing]]
    return (*leading, *x.shape[-num_trailing:])


def _is_large(inputs: Inputs) -> bool:
    s, h, _, _ = inputs
    return max(s.shape.num_elements(), h.shape[:-1].num_elements()) >= _LARGE_CALL_SYMBOLS


def _tiling(options: Options, search: Search, inputs: Inputs) -> tuple[int, list[bool]] | None:
    """Return the size of a tile on the first axis and the inputs to cut, if tiles pay here."""
    if forms.current() != "cpu" or tf.executing_eagerly() or search.varies_in_length:
        return None
    # Gradients come from an untiled run, in which a reduced search may break ties otherwise.
    if options.is_reduced:
        return None
    shapes = [() if x is None else tuple(x.shape[:-n]) for x, n in zip(inputs, _TRAILING_AXES)]
    rank = max(map(len, shapes))
    is_cut = [len(shape) == rank and shape[:1] not in ((), (1,)) for shape in shapes]
    has_many_channels, is_one_block = is_cut[1], rank == 1 and options.normalization == "block"
    if not has_many_channels or is_one_block or any(None in shape for shape in shapes):
        return None

    size, *others = np.broadcast_shapes(*shapes)
    num_users, num_antennas = inputs[1].shape[-2:]
    values = math.prod(others) * search.values_per_vector(num_users)
    values += math.prod(shapes[1][1:]) * factor_values(num_users, num_antennas)
    tile = tiles.cached_tile(size, values)
    if size < _LEAST_TILES * tile:
        return None
    return tile, is_cut
