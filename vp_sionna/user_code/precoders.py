"""Validates a user's own precoder, by running it on trial inputs."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import tensorflow as tf

from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.user_code.seeding import seeded
from vp_sionna.user_code.traced import TracedCode

_POWER_TOLERANCE, _INTEGER_TOLERANCE = 0.01, 1e-3
_TRIAL_NOISE = 0.01


class PrecoderTrial(TracedCode):
    """Tries `precode(s, h, no)`, which runs the user's `precoder`, on the given s and h."""

    def __init__(
        self,
        precoder: object,
        precode: Callable[[tf.Tensor, tf.Tensor, tf.Tensor], Precoding],
        s: tf.Tensor,
        h: tf.Tensor,
    ) -> None:
        def step(s: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, ...]:
            sent = precode(s, h, no)
            return sent.x, sent.gamma, sent.perturbation

        self._precode, self._s, self._h = precode, s, h
        super().__init__(type(precoder).__name__, precoder, step, (s, h, tf.constant(_TRIAL_NOISE)))

    def warn_of_faults(self, variances: Sequence[float]) -> None:
        """Warn of each rule that the precoder breaks at the least or the largest noise variance."""
        if self.sources.unseeded:
            warnings.warn(self.sources.unseeded.warning, stacklevel=1)
        faults: list[str] = []
        for no in dict.fromkeys([min(variances), max(variances)]):
            faults += self._faults(no)
        for fault in dict.fromkeys(faults):
            warnings.warn(f"{self.subject} {fault}", stacklevel=1)

    def counts_nodes(self) -> bool:
        with seeded(self.states, 0):
            return not np.isnan(self._precode(*self._inputs).num_nodes).any()

    def runs_in_double(self) -> bool:
        """It may mix its float32 weights or constants with what it is given."""
        s, h = (tf.cast(x, tf.complex128) for x in (self._s, self._h))
        try:
            self.trace(s, h, tf.constant(_TRIAL_NOISE, tf.float64))
        except (TypeError, ValueError, tf.errors.OpError):
            return False
        return True

    def _faults(self, no: float) -> Iterator[str]:
        x, _, t = self.run(self._s, self._h, tf.constant(no))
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
