"""What a sweep learns about any traced piece of users' code, by running it on fixed inputs."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.environment import sionna_generator
from vp_sionna.user_code import graph_digest, seeding
from vp_sionna.user_code.hidden_state import frozen_state

# A GPU may add in another order each time.
_ROUNDING = 1e-4


class TracedCode:
    """The user's `code`, which messages call `subject`, and which `step(*inputs)` runs."""

    def __init__(
        self,
        subject: str,
        code: object,
        step: Callable[..., Sequence[tf.Tensor]],
        inputs: Sequence[tf.Tensor],
    ) -> None:
        self.subject, self._code, self._step, self._inputs = subject, code, step, inputs
        sionna_generator()  # It is made now, as a trace may not make variables.
        self._graph = self.trace(*inputs)
        self.calls_python = graph_digest.calls_python(self._graph)
        self.states = seeding.generator_states(code, self._graph)

    def trace(self, *inputs: tf.Tensor) -> Graph:
        # A new lambda each time keeps TensorFlow from reusing the trace.
        function = tf.function(lambda *given: self._step(*given), autograph=False)
        return function.get_concrete_function(*inputs)

    def run(self, *inputs: tf.Tensor, seed: int = 0) -> Sequence[tf.Tensor]:
        with seeding.seeded(self.states, seed):
            return self._call(*inputs)

    @property
    def digest(self) -> str:
        """A digest of what it computes, with its weights."""
        return graph_digest.digest_of(self._graph, functools.partial(self.run, *self._inputs))

    @functools.cached_property
    def sources(self) -> seeding.Sources:
        with seeding.seeded(self.states, 0):
            at_start = [state.numpy() for state in self.states]
            first = self._call(*self._inputs)
            has_drawn = not all(map(np.array_equal, at_start, self.states))
        draws = has_drawn or any(map(seeding.is_state, self._graph.variables))
        repeats_itself = all(map(_agree, first, self.run(*self._inputs)))
        unseeded = seeding.find_unseeded(self.subject, self._graph, repeats_itself)
        return seeding.Sources(self.states, draws, unseeded)

    def refuse_frozen_state(self, fix: str) -> None:
        trace_again = functools.partial(self.trace, *self._inputs)
        if frozen := frozen_state(self._graph, trace_again, self._code):
            raise ValueError(f"{frozen.fault(self.subject)}; {fix}")

    def _call(self, *inputs: tf.Tensor) -> Sequence[tf.Tensor]:
        if self.calls_python:  # A graph would garble its errors.
            return self._step(*inputs)
        return self._graph(*inputs)


def _agree(first: tf.Tensor, second: tf.Tensor) -> bool:
    first, second = np.nan_to_num([first, second], posinf=0, neginf=0)
    return bool(np.abs(first - second).max() <= _ROUNDING * np.abs(first).max())
