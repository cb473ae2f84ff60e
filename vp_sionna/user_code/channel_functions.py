"""Validates a user's function of the channels: a `spatial_corr` or a `csi`."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.user_code import seeding
from vp_sionna.user_code.graph_digest import digest_of
from vp_sionna.user_code.hidden_state import frozen_state, share_a_cause

_NUM_CALLS, _NUM_CHANNELS = 16, 64
_ROUNDING = 1e-4
_STORED = {
    "spatial_corr": "make the channels beforehand and pass "
    "channels=vp.load_channels(h, 'batch,user,antenna')",
    "csi": "make the estimates beforehand and pass vp.load_channels(..., known=...)",
}


class ChannelTrial:
    """Tries `function(h, seed)`, which runs the user's `code` for the link setting of that name."""

    def __init__(
        self,
        setting: str,
        code: object,
        function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
        size: tuple[int, int],
    ) -> None:
        self._setting, self._code, self._function = setting, code, function
        phases = np.arange(size[0] * size[1]).reshape(size) ** 2
        self._copies = tf.constant([np.exp(1j * phases)] * _NUM_CHANNELS, tf.complex64)
        with seeding.seeded(seeding.generator_states(code), 0):
            function(self._copies, tf.zeros([], tf.int64))  # A network builds its weights.
        self._graph = self._trace()
        self._states = seeding.generator_states(code, self._graph)

    @property
    def digest(self) -> str:
        return digest_of(self._graph, functools.partial(self._run, 0))

    @functools.cached_property
    def sources(self) -> seeding.Sources:
        def run() -> list[tf.Tensor]:
            return [self._graph(self._copies, tf.zeros([], tf.int64))]

        return seeding.find_sources(self._setting, self._code, self._graph, run)

    def refuse_dependent_channels(self) -> None:
        fix = (
            "give it an argument rng and draw from that, in a shape that begins with "
            f"tf.shape(h)[0], or {_STORED[self._setting]}"
        )
        if frozen := frozen_state(self._graph, self._trace, self._code):
            raise ValueError(f"{frozen.fault(self._setting)}; {fix}")

        calls = np.array([self._run(seed) for seed in range(_NUM_CALLS)])
        if not np.abs(calls - calls[:1]).max() > _ROUNDING * np.abs(calls).max():
            return
        user_powers, last_entry = np.sum(np.abs(calls) ** 2, -1), calls[..., -1, -1]
        features = [*np.moveaxis(user_powers, -1, 0), last_entry.real, last_entry.imag]
        if any(map(share_a_cause, features)):
            raise ValueError(
                f"{self._setting} draws a random value that all channels of a call share, so they "
                f"are not independent and the intervals would be too narrow; {fix}"
            )

    def _run(self, seed: int) -> tf.Tensor:
        with seeding.seeded(self._states, seed):
            return self._graph(self._copies, tf.constant(seed, tf.int64))

    def _trace(self) -> Graph:
        # A new lambda each time keeps TensorFlow from reusing the trace.
        function = tf.function(lambda h, seed: self._function(h, seed), autograph=False)
        try:
            return function.get_concrete_function(self._copies, tf.TensorSpec([], tf.int64))
        except (
            NotImplementedError,
            AttributeError,
            tf.errors.OperatorNotAllowedInGraphError,
        ) as error:
            raise ValueError(
                f"{self._setting} cannot be traced ({error}); write it with TensorFlow's "
                f"operations, or {_STORED[self._setting]}"
            ) from error
