"""Validates a user's own precoder, by running it on trial inputs."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.environment import sionna_generator
from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.user_code import seeding
from vp_sionna.user_code.graph_digest import calls_python, digest_of
from vp_sionna.user_code.hidden_state import frozen_state

_POWER_TOLERANCE, _INTEGER_TOLERANCE = 0.01, 1e-3
_TRIAL_NOISE = 0.01


class PrecoderTrial:
    """Tries `precode(s, h, no)`, which runs the user's `precoder`, on the given s and h."""

    def __init__(
        self,
        precoder: object,
        precode: Callable[[tf.Tensor, tf.Tensor, tf.Tensor], Precoding],
        s: tf.Tensor,
        h: tf.Tensor,
    ) -> None:
        self._precoder, self._precode, self._s, self._h = precoder, precode, s, h
        self._name = type(precoder).__name__
        sionna_generator()  # It is made now, as a trace may not make variables.
        self._graph = self._trace()
        self._states = seeding.generator_states(precoder, self._graph)

    @property
    def digest(self) -> str:
        """A digest of what the precoder computes, with its weights."""
        return digest_of(self._graph, functools.partial(self._seeded_run, _TRIAL_NOISE))

    @functools.cached_property
    def sources(self) -> seeding.Sources:
        run = functools.partial(self._run, _TRIAL_NOISE)
        return seeding.find_sources(self._name, self._precoder, self._graph, run)

    @property
    def calls_python(self) -> bool:
        return calls_python(self._graph)

    def refuse_frozen_state(self) -> None:
        if frozen := frozen_state(self._graph, self._trace, self._precoder):
            raise ValueError(
                f"{frozen.fault(self._name)}; {seeding.HOW_TO_DRAW}. A search in NumPy goes into "
                "vp.FunctionPrecoder"
            )

    def warn_of_faults(self, variances: Sequence[float]) -> None:
        """Warn of each rule that the precoder breaks at the least or the largest noise variance."""
        if self.sources.unseeded:
            warnings.warn(self.sources.unseeded.warning, stacklevel=1)
        faults: list[str] = []
        for no in dict.fromkeys([min(variances), max(variances)]):
            faults += self._faults(no)
        for fault in dict.fromkeys(faults):
            warnings.warn(f"{self._name} {fault}", stacklevel=1)

    def counts_nodes(self) -> bool:
        with seeding.seeded(self._states, 0):
            sent = self._precode(self._s, self._h, tf.constant(_TRIAL_NOISE))
        return not np.isnan(sent.num_nodes).any()

    def runs_in_double(self) -> bool:
        """It may mix its float32 weights or constants with what it is given."""
        try:
            self._trace(tf.complex128)
        except (TypeError, ValueError, tf.errors.OpError):
            return False
        return True

    def _step(self, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, ...]:
        sent = self._precode(s, h, no)
        return sent.x, sent.gamma, sent.perturbation

    def _trace(self, dtype: tf.DType = tf.complex64) -> Graph:
        s, h = (tf.TensorSpec(x.shape, dtype) for x in (self._s, self._h))
        step = tf.function(lambda *inputs: self._step(*inputs), autograph=False)
        return step.get_concrete_function(s, h, tf.TensorSpec([], dtype.real_dtype))

    def _run(self, no: float) -> tuple[tf.Tensor, ...]:
        step = self._step if self.calls_python else self._graph  # A graph would garble its errors.
        return step(self._s, self._h, tf.constant(no))

    def _seeded_run(self, no: float) -> tuple[tf.Tensor, ...]:
        with seeding.seeded(self._states, 0):
            return self._run(no)

    def _faults(self, no: float) -> Iterator[str]:
        x, _, t = self._seeded_run(no)
        powers = np.ma.masked_invalid(np.sum(np.abs(x) ** 2, -1).mean(-1))
        standard_error = powers.std() / len(powers) ** 0.5
        if abs(powers.mean() - 1) > _POWER_TOLERANCE + 5 * standard_error:
            yield (
                f"sends a mean power of {powers.mean():.2g}, but the SNR assumes 1, so its curve "
                "is shifted; scale x to unit power"
            )
        if np.any(np.abs(t - np.round(t)) > _INTEGER_TOLERANCE):
            yield (
                "chooses a t that is not an integer, which the receivers' modulo cannot remove, "
                "so it is no vector perturbation; round t"
            )
