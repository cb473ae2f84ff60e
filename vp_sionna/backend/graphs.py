"""Traced functions, kept so that each is traced and compiled once."""

import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar, cast

import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.backend.private_api import function_kept_whole
from vp_sionna.backend.variables import VariableCopies

Graph: TypeAlias = tf.types.experimental.ConcreteFunction
Result = TypeVar("Result")

_MAX_GRAPHS = 256
# TensorFlow turns a large graph's sums into temporary variables, which concurrent calls share.
# It does that only where their shapes are static.
_turn = threading.RLock()
_tracing = threading.RLock()


@dataclasses.dataclass(slots=True)
class _Entry:
    graph: Graph | None = None
    num_calls: int = 0
    last_use: int = 0
    copies: VariableCopies = dataclasses.field(default_factory=VariableCopies)


class GraphCache:
    """Holds the most recently used graphs. It is safe to share between threads."""

    def __init__(self) -> None:
        self._graphs: dict[Hashable, _Entry] = {}
        self._answers: dict[Hashable, object] = {}
        self._lock, self._clock = threading.RLock(), itertools.count()

    def run(
        self,
        key: Hashable,
        function: Callable[..., Result],
        *arguments: object,
        xla: bool = False,
        shapes: tuple | None = None,
        untraced_calls: int = 0,
        takes_turns: bool = False,
    ) -> Result:
        """Call `function` as a graph. `key` must hold all that it depends on but its arguments.

        `shapes` replace those of the arguments. The first `untraced_calls` run op by op. A large
        graph with static shapes and without XLA `takes_turns` with all others.
        """
        flat = tf.nest.flatten(arguments)
        tensors = [x for x in flat if x is not None]
        shapes = shapes or tuple([None if x is None else tuple(x.shape) for x in flat])
        key = key, xla, shapes, *[x.dtype for x in tensors]
        with self._lock:
            entry = self._graphs.setdefault(key, _Entry())
            entry.num_calls, entry.last_use = entry.num_calls + 1, next(self._clock)
            if len(self._graphs) > _MAX_GRAPHS:
                del self._graphs[min(self._graphs, key=lambda x: self._graphs[x].last_use)]
        if entry.graph is None:
            if entry.num_calls <= untraced_calls:
                return function(*arguments)
            # Meanwhile, other threads go on with the graphs that they have.
            with standard_rules(), _tracing:
                if entry.graph is None:
                    traced = _trace(function, xla, arguments, shapes)
                    if xla:
                        entry.copies.give_to(traced)
                    entry.graph = traced
        graph = entry.graph
        with _turn if takes_turns else contextlib.nullcontext(), entry.copies.kept_in_step():
            return graph(*tensors)

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return `compute()`, which depends only on `key` and on the graphs of this cache."""
        if key not in self._answers:
            self._answers[key] = compute()
        return cast(Result, self._answers[key])

    def clear(self) -> None:
        self._graphs.clear()
        self._answers.clear()


shared_graphs = GraphCache()  # A script's later calls and sweeps need not compile again.


def with_free_axes(
    function: Callable[..., Result], *free_axes: tuple[int, ...]
) -> Callable[..., Result]:
    """Return `function` as an uncompiled graph that serves any size on the `free_axes`."""

    def call(*tensors: tf.Tensor, **constants: Hashable) -> Result:
        shapes = tuple(
            _freed(tuple(x.shape), free) for x, free in zip(tensors, free_axes, strict=True)
        )
        key, bound = (function, *constants.items()), functools.partial(function, **constants)
        return shared_graphs.run(key, bound, *tensors, shapes=shapes)

    return call


def _freed(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int | None, ...]:
    free = {axis % len(shape) for axis in axes}
    return tuple(None if axis in free else size for axis, size in enumerate(shape))


def is_op_by_op() -> bool:
    """Return whether ops run eagerly, and the user has not asked for that."""
    return tf.executing_eagerly() and not tf.config.functions_run_eagerly()


def _trace(function: Callable, xla: bool, arguments: tuple, shapes: tuple) -> Graph:
    given = zip(tf.nest.flatten(arguments), shapes, strict=True)
    specs = [None if x is None else tf.TensorSpec(shape, x.dtype) for x, shape in given]
    structure = tf.nest.pack_sequence_as(arguments, specs)

    # TensorFlow binds flat arguments much faster than nested ones.
    def step(*tensors: tf.Tensor) -> object:
        given = iter(tensors)
        flat = [None if spec is None else next(given) for spec in specs]
        return function(*tf.nest.pack_sequence_as(structure, flat))

    if xla:
        traced = tf.function(step, jit_compile=True, autograph=False)
    else:  # Another graph may call this one many times.
        traced = function_kept_whole(step)
    return traced.get_concrete_function(*(spec for spec in specs if spec is not None))
