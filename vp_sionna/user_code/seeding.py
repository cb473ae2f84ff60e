"""Seeds the generators that users' code draws from, and finds the sources that cannot be seeded."""

import contextlib
import functools
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.environment import sionna_generator
from vp_sionna.user_code import graph_digest
from vp_sionna.user_code.variables import reachable_variables

HOW_TO_DRAW = (
    "draw from sionna.phy.config.tf_rng or from a layer that the code keeps, or give a function or "
    "search the argument rng and draw from that"
)

turn = threading.RLock()
"""It is held while users' code runs, as Sionna's generator belongs to the whole process."""


class Unseeded(NamedTuple):
    """A source of random numbers that a sweep cannot seed."""

    fault: str
    restarts: bool
    """Whether it may give the same numbers again in a new process."""

    @property
    def warning(self) -> str:
        effect = "its counts are not reproducible"
        if self.restarts:
            effect += " and another run may repeat its draws"
        return f"{self.fault}, which the sweep cannot seed, so {effect}; {HOW_TO_DRAW}"


class Sources(NamedTuple):
    """Where some code gets its random numbers."""

    states: Sequence[tf.Variable] = ()
    """The states of the generators that it can reach."""
    draws: bool = False
    """Whether it draws from one of those, or from an argument `rng`."""
    unseeded: Unseeded | None = None


BUILT_IN = Sources()
"""Stands for the package's own code, which needs neither seeding nor its `turn`."""


@contextlib.contextmanager
def seeded(states: Sequence[tf.Variable], *entropy: int) -> Iterator[None]:
    """Set each generator's state from `entropy`, and put it back afterwards."""
    with turn:
        saved = [state.numpy() for state in states]
        try:
            for number, state in enumerate(states):
                rng, dtype = np.random.default_rng([*entropy, number]), state.dtype.as_numpy_dtype
                state.assign(rng.integers(0, np.iinfo(dtype).max // 2, state.shape, dtype))
            yield
        finally:
            for state, value in zip(states, saved):
                state.assign(value)


def generator_states(code: object, graph: Graph | None = None) -> list[tf.Variable]:
    """Return the states of the generators that `code` can draw from, in a fixed order.

    A graph lists its own. Those of code that runs in Python have to be looked for.
    """
    variables = [] if graph is None else graph_digest.variables_in_order(graph)
    if graph is None or graph_digest.calls_python(graph):
        # Without Sionna, a spare takes its place, so that the others get the same seeds.
        variables += [(sionna_generator() or _spare_generator()).state, *reachable_variables(code)]
    distinct = {id(variable): variable for variable in variables}
    return [variable for variable in distinct.values() if is_state(variable)]


def find_unseeded(subject: str, graph: Graph | None, repeats_itself: bool) -> Unseeded | None:
    """Name the source that cannot be seeded, given whether the same seed gave the same result."""
    if graph is not None and graph_digest.reads_a_data_set(graph):
        return Unseeded(f"{subject} reads a data set", restarts=True)
    if graph is not None and graph_digest.draws_globally(graph):
        return Unseeded(f"{subject} draws from tf.random", graph_digest.has_seeded_ops(graph))
    if not repeats_itself:
        fault = f"{subject} reads a data set or draws from a generator of its own"
        return Unseeded(fault, restarts=True)
    return None


def worst_of(*sources: Unseeded | None) -> Unseeded | None:
    """Return one of the `sources`, and one that restarts if any does."""
    return max(filter(None, sources), key=lambda source: source.restarts, default=None)


def is_state(variable: tf.Variable) -> bool:
    """Return whether it is the state of a generator of TensorFlow's or Keras's."""
    return variable.dtype.is_integer and any(name in variable.name for name in _state_names())


@functools.cache
def _state_names() -> list[str]:
    """Ask TensorFlow and Keras what they call a generator's state, as neither documents it."""
    with tf.init_scope():
        states = _spare_generator().state, keras.random.SeedGenerator(0).state.value
    return [state.name.rpartition("/")[2].partition(":")[0] for state in states]


@functools.cache
def _spare_generator() -> tf.random.Generator:
    with tf.init_scope():
        return tf.random.Generator.from_seed(0)
