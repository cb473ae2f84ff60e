"""The transmitter's imperfect view of the channel."""

import functools
from typing import Any

import keras
import tensorflow as tf

from vp_sionna.lattice.csi import add_csi_error, user_powers
from vp_sionna.layers.base import RandomLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import complex_input
from vp_sionna.spec import checks


@register
class CSIError(RandomLayer):
    """A noisy channel estimate: h + b, with b drawn afresh from CN(0, P 10^(-zeta/10)).

    By default P is the mean over all users, so a weak user's channel is known far worse than zeta.

    Args:
        zeta_db: the ratio of channel power to error power, in dB.
        channel_power: P, the mean of |h|^2 over the fading, or a list with each user's. By default
            it is measured over all finite matrices of each call, so give it when batches are small.
        per_user: measure a P for each user.
        seed: seeds the error; without it, `keras.utils.set_random_seed` does.
        precision: "single" or "double"; by default that of h.

    Call args:
        h: [..., U, M].

    Returns:
        The estimate, [..., U, M].

    >>> error = CSIError(20, channel_power=1, seed=1)(tf.zeros([10_000, 2, 2], tf.complex64))
    >>> round(float(tf.reduce_mean(abs(error) ** 2)), 3)
    0.01
    """

    def __init__(
        self, zeta_db: float, *, channel_power: Any = None, per_user: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.zeta_db = checks.decibels("zeta_db", zeta_db)
        self.per_user = checks.flag("per_user", per_user)
        check = functools.partial(checks.number, low=0)
        if channel_power is not None and (self.per_user or checks.is_list(channel_power)):
            channel_power = checks.per_user("channel_power", channel_power, check)
        elif channel_power is not None:
            channel_power = check("channel_power", channel_power)
        self.channel_power = channel_power

    @as_plain_tensorflow
    def call(self, h: tf.Tensor) -> tf.Tensor:
        h = self._check_input(h)
        h = tf.cast(h, self._dtypes(h)[0])
        power = self.channel_power
        if power is None:
            power = user_powers(h) if self.per_user else tf.reduce_mean(user_powers(h))
        return add_csi_error(h, self._unit_noise(h), self.zeta_db, power)

    def compute_output_spec(self, h: Any) -> Any:
        h = self._check_input(h)
        return keras.KerasTensor(h.shape, self._dtypes(h)[0].name)

    def _check_input(self, h: Any) -> Any:
        h = complex_input("h", h, ("U", "M"))
        checks.user_count("channel_power", self.channel_power, h.shape[-2])
        return h
