"""Validates a user's function of the channels: a `spatial_corr` or a `csi`."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from vp_sionna.user_code import seeding
from vp_sionna.user_code.hidden_state import share_a_cause
from vp_sionna.user_code.traced import TracedCode

_NUM_CALLS, _NUM_CHANNELS = 16, 64
_ROUNDING = 1e-4
_TRACING_ERRORS = NotImplementedError, AttributeError, tf.errors.OperatorNotAllowedInGraphError
_STORED = {
    "spatial_corr": "make the channels beforehand and pass "
    "channels=vp.load_channels(h, 'batch,user,antenna')",
    "csi": "make the estimates beforehand and pass vp.load_channels(..., known=...)",
}


class ChannelTrial(TracedCode):
    """Tries `function(h, seed)`, which runs the user's `code` for the link setting of that name."""

    def __init__(
        self,
        setting: str,
        code: object,
        function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
        size: tuple[int, int],
    ) -> None:
        phases = np.arange(size[0] * size[1]).reshape(size) ** 2
        self._copies = tf.constant([np.exp(1j * phases)] * _NUM_CHANNELS, tf.complex64)
        inputs = self._copies, tf.zeros([], tf.int64)
        with seeding.seeded(seeding.generator_states(code), 0):
            function(*inputs)  # A network builds its weights.
        try:
            super().__init__(setting, code, lambda h, seed: [function(h, seed)], inputs)
        except _TRACING_ERRORS as error:
            raise ValueError(
                f"{setting} cannot be traced ({error}); write it with TensorFlow's operations, or "
                f"{_STORED[setting]}"
            ) from error

    def refuse_dependent_channels(self) -> None:
        fix = (
            "give it an argument rng and draw from that, in a shape that begins with "
            f"tf.shape(h)[0], or {_STORED[self.subject]}"
        )
        self.refuse_frozen_state(fix)

        calls = np.array([self._with_seed(seed) for seed in range(_NUM_CALLS)])
        if not np.abs(calls - calls[:1]).max() > _ROUNDING * np.abs(calls).max():
            return
        user_powers, last_entry = np.sum(np.abs(calls) ** 2, -1), calls[..., -1, -1]
        features = [*np.moveaxis(user_powers, -1, 0), last_entry.real, last_entry.imag]
        if any(map(share_a_cause, features)):
            raise ValueError(
                f"{self.subject} draws a random value that all channels of a call share, so they "
                f"are not independent and the intervals would be too narrow; {fix}"
            )

    def _with_seed(self, seed: int) -> tf.Tensor:
        return self.run(self._copies, tf.constant(seed, tf.int64), seed=seed)[0]
