"""Validates and fingerprints a user's own precoder, by running it on trial inputs."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.user_code.graph_digest import calls_python, digest_of, draws_unseeded
from vp_sionna.user_code.hidden_state import frozen_state

_POWER_TOLERANCE, _INTEGER_TOLERANCE = 0.01, 1e-3
_UNSEEDED = (
    "draws random numbers, which the sweep cannot seed, so its counts are not reproducible; give "
    "the search an argument rng, and draw from that. call and precode get no rng, so move a CSI "
    "error to the link setting csi or zeta_db"
)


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
        self._graph = self._trace()

    @property
    def digest(self) -> str:
        """A fingerprint of what the precoder computes, with its weights."""
        return digest_of(self._graph, self._graph.variables)

    @property
    def calls_python(self) -> bool:
        return calls_python(self._graph)

    def refuse_frozen_state(self) -> None:
        if frozen := frozen_state(self._graph, self._trace, self._precoder):
            raise ValueError(
                f"{frozen.fault(self._name)}; give a search an argument rng and draw from that, "
                "or write it in NumPy for vp.FunctionPrecoder. In call or precode, draw from "
                "tf.random"
            )

    def warn_of_faults(self, variances: Sequence[float]) -> None:
        """Warn of each rule that the precoder breaks at the least or the largest noise variance."""
        faults = []
        if draws_unseeded(self._graph):
            faults.append(_UNSEEDED)
        for no in dict.fromkeys([min(variances), max(variances)]):
            faults += self._faults(tf.constant(no))
        for fault in dict.fromkeys(faults):
            warnings.warn(f"{self._name} {fault}", stacklevel=1)

    def counts_nodes(self) -> bool:
        return not np.isnan(self._precode(self._s, self._h, tf.constant(0.01)).num_nodes).any()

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

    def _faults(self, no: tf.Tensor) -> Iterator[str]:
        if self.calls_python:  # A graph would garble its errors, and cannot show its generators.
            x, _, t = self._step(self._s, self._h, no)
            if not np.array_equal(t, self._step(self._s, self._h, no)[2], equal_nan=True):
                yield _UNSEEDED
        else:
            x, _, t = self._graph(self._s, self._h, no)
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
