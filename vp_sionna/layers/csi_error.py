"""The transmitter's imperfect view of the channel."""

from typing import Any

import keras
import tensorflow as tf

from vp_sionna import checks
from vp_sionna.lattice.csi import add_csi_error, mean_power
from vp_sionna.layers.base import LinkLayer, complex_input, no_autograph, register


@register
class CSIError(LinkLayer):
    """Returns h + b for h [..., U, M], with b drawn afresh from CN(0, P 10^(-zeta/10)).

    Args:
        zeta_db: the ratio of channel power to error power, in dB.
        channel_power: P, the mean of |h|^2 over the fading. By default it is measured over all
            finite matrices of each call, so give it when batches are small.
        seed: seeds the error; without it, `keras.utils.set_random_seed` does.
        precision: "single" or "double"; by default that of h.
    """

    def __init__(
        self,
        zeta_db: float,
        *,
        channel_power: float | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.zeta_db = checks.decibels("zeta_db", zeta_db)
        self.channel_power = (
            None if channel_power is None else checks.number("channel_power", channel_power, 0)
        )
        self.seed = None if seed is None else checks.integer("seed", seed, 0, 2**31 - 1)
        self.seed_generator = keras.random.SeedGenerator(self.seed)

    @no_autograph
    def call(self, h: tf.Tensor) -> tf.Tensor:
        h = complex_input("h", h, ("U", "M"))
        complex_type, real_type = self._dtypes(h)
        shape = tf.concat([[2], tf.shape(h)], 0)
        seed = tf.cast(self.seed_generator.next(), tf.int64)
        parts = tf.random.stateless_normal(shape, seed, dtype=real_type) * 0.5**0.5
        noise = tf.ensure_shape(tf.complex(parts[0], parts[1]), h.shape)
        h = tf.cast(h, complex_type)
        power = mean_power(h) if self.channel_power is None else self.channel_power
        return add_csi_error(h, noise, self.zeta_db, power)

    def compute_output_spec(self, h: Any) -> Any:
        h = complex_input("h", h, ("U", "M"))
        return keras.KerasTensor(h.shape, self._dtypes(h)[0].name)
