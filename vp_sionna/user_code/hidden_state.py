"""General tests for state in users' code that tracing freezes, or that makes draws dependent.

Tracing runs Python once. A NumPy random number, a counter or a row of an array then becomes a
constant, and every batch repeats it. Each test here repeats something and compares the results.
"""

import contextlib
import enum
import pickle
import random
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.user_code.graph_digest import operations_digest, uses_op
from vp_sionna.user_code.variables import reachable

Generator: TypeAlias = np.random.Generator | np.random.RandomState | random.Random

FALSE_ALARM_PROBABILITY = 1e-9


class Frozen(enum.Enum):
    """Whose tracing freezes the state. The value is the end of a message."""

    BY_SWEEP = "which tracing would freeze into one sample for all batches"
    BY_USER = "which its own tf.function freezes into one sample for all batches"

    def fault(self, subject: str) -> str:
        state = "NumPy's or Python's random numbers, or other Python state"
        return f"{subject} uses {state}, {self.value}"


def frozen_state(traced: Graph, trace: Callable[[], Graph], code: object) -> Frozen | None:
    """Find out whether tracing the user's `code` again gives another graph than `traced`."""
    generators = _generators(code)
    if _traces_differ(traced, trace, generators):
        return Frozen.BY_SWEEP
    if not uses_op(traced, ("PartitionedCall", "StatefulPartitionedCall")):
        return None
    # A tf.function keeps its first trace, so the code within it has not run again.
    try:
        with _without_tf_functions():
            is_frozen = _traces_differ(trace(), trace, generators)
    except (ValueError, TypeError):  # It needs AutoGraph, which the decorator would have brought.
        return None
    return Frozen.BY_USER if is_frozen else None


def tf_function_hides_draws(run: Callable[[], object], code: object) -> bool:
    """Return whether `run` draws from Python's generators in a tf.function, without tracing it."""
    generators = _generators(code)
    run()  # A first call may set the code up.
    start = _states(generators)
    run()
    after_usual_call = _states(generators)
    _restore(generators, start)
    try:
        with _without_tf_functions():
            run()
    except RuntimeError:  # It uses something that only a graph has, such as tf.gradients.
        return False
    return _states(generators) != after_usual_call


def share_a_cause(samples: np.ndarray) -> bool:
    """Return whether the values in each row of `samples` [rows, n] have something in common."""
    return chance_of_independence(samples) < FALSE_ALARM_PROBABILITY


def chance_of_independence(samples: np.ndarray) -> float:
    """Return how often independent values would make the rows of `samples` differ so much.

    The test of Kruskal and Wallis compares ranks, so it assumes nothing about the distribution.
    """
    from scipy.stats import kruskal  # It is slow to import, and few sweeps need it.

    if min(samples.shape) < 2 or not np.isfinite(samples).all() or np.ptp(samples) == 0:
        return 1.0
    return float(kruskal(*samples).pvalue)


def _traces_differ(traced: Graph, trace: Callable[[], Graph], generators: list[Generator]) -> bool:
    """Two coin flips can agree, so a Python generator that moves counts as a difference too."""
    for _ in range(2):  # The first trace may differ because it builds the layers.
        before, again = _states(generators), trace()
        is_same = operations_digest(again) == operations_digest(traced)
        if is_same and _states(generators) == before:
            return False
        traced = again
    return True


@contextlib.contextmanager
def _without_tf_functions() -> Iterator[None]:
    was_eager = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(was_eager)


def _generators(code: object) -> list[Generator]:
    held = [x for x in reachable(code) if isinstance(x, Generator)]
    return [x for x in held if not isinstance(x, random.SystemRandom)]


def _states(generators: list[Generator]) -> list[bytes]:
    """Return the states of Python's and NumPy's global generators, and of the given ones."""
    states: list[object] = [random.getstate(), np.random.get_state()]  # noqa: NPY002
    for generator in generators:
        if isinstance(generator, np.random.Generator):
            states.append(generator.bit_generator.state)
        elif isinstance(generator, np.random.RandomState):
            states.append(generator.get_state())
        else:
            states.append(generator.getstate())
    return list(map(pickle.dumps, states))


def _restore(generators: list[Generator], states: list[bytes]) -> None:
    python_state, numpy_state, *own_states = map(pickle.loads, states)
    random.setstate(python_state)
    np.random.set_state(numpy_state)  # noqa: NPY002
    for generator, state in zip(generators, own_states):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = state
        elif isinstance(generator, np.random.RandomState):
            generator.set_state(state)
        else:
            generator.setstate(state)
