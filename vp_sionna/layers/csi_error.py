"""The transmitter's imperfect view of the channel."""

import functools
from collections.abc import Sequence

import keras
import tensorflow as tf

from vp_sionna.lattice.csi import add_csi_error, user_powers
from vp_sionna.layers.base import RandomLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import TensorLike, complex_input
from vp_sionna.spec import checks


@register
class CSIError(RandomLayer):
    r"""Adds an error to a channel, to model the transmitter's channel state information (CSI).

    Each call draws a new, independent error b for every entry of h:

    .. math::

        \hat{h} = h + b, \qquad b \sim \mathcal{CN}(0, P \, 10^{-\zeta / 10})

    By default, P is the mean power of all users' channels. The channel of a weak user is then known
    far worse than zeta suggests. Set `per_user=True` to give every user the same relative error.

    Source: Equation (21) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user
    MIMO Systems", Journal of Communications and Networks.

    Args:
        zeta_db (float): The ratio zeta of the channel's power to the error's power, in dB.
        channel_power (float, list of float or None): The mean power P of an entry of h, or a list
            with each user's. Defaults to None, in which case each call measures P over its finite
            matrices. Pass the value if your batches are small.
        per_user (bool): Whether to measure a separate P for each user. Defaults to False.
        seed (int or None): The seed of the random numbers. Defaults to None, in which case
            `keras.utils.set_random_seed` decides them.
        precision (str or None): Either "single" or "double". Defaults to None, which means the
            precision of h.

    Call args:
        h (complex): The true channel, with shape [..., U, M].

    Outputs:
        h_hat (complex): The channel with its error, with shape [..., U, M].

    Example:
        >>> error = CSIError(20, channel_power=1, seed=1)(tf.zeros([10_000, 2, 2], tf.complex64))
        >>> round(float(tf.reduce_mean(abs(error) ** 2)), 3)
        0.01
    """

    def __init__(
        self,
        zeta_db: float,
        *,
        channel_power: float | Sequence[float] | None = None,
        per_user: bool = False,
        **kwargs: object,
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

    def compute_output_spec(self, h: TensorLike) -> keras.KerasTensor:
        h = self._check_input(h)
        return keras.KerasTensor(h.shape, self._dtypes(h)[0].name)

    def _check_input(self, h: TensorLike) -> tf.Tensor:
        h = complex_input("h", h, ("U", "M"))
        checks.user_count("channel_power", self.channel_power, h.shape[-2])
        return h
