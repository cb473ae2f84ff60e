"""The flat-fading channel, for functional models, in which Sionna's blocks cannot stand."""

import keras
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, through
from vp_sionna.layers.base import RandomLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import (
    Shape,
    TensorLike,
    broadcast_leading,
    complex_input,
    noise_axes,
    user_noise,
)


@register
class FlatChannel(RandomLayer):
    r"""Applies a flat-fading channel and adds noise, and can stand in a functional model.

    Each call draws new noise, and so does each replica of a distribution strategy:

    .. math::

        y = h x + n, \qquad n \sim \mathcal{CN}(0, N_0 I)

    Source: This is the model of `sionna.phy.channel.ApplyFlatFadingChannel`.

    Args:
        seed (int or None): The seed of the random numbers. Defaults to None, in which case
            `keras.utils.set_random_seed` decides them.
        precision (str or None): Either "single" or "double". Defaults to None, which means the
            precision of x and h.

    Call args:
        x (complex): The transmit vector, with shape [..., M].
        h (complex): The channel, with shape [..., U, M].
        no (float): The noise variance. It is a scalar, or has all leading axes [...].
        user_no (float): Each user's noise variance, with shape [..., U]. Pass it in place of `no`.

    Outputs:
        y (complex): What the users receive, with shape [..., U].

    Raises:
        ValueError: If the shapes do not fit, or `no` is negative.

    Example:
        >>> FlatChannel()(x=[1 + 0j, 1j], h=[[2 + 0j, 1]], no=0.0).numpy()
        array([2.+1.j])
    """

    @as_plain_tensorflow
    def call(
        self,
        x: tf.Tensor,
        h: tf.Tensor,
        no: TensorLike | None = None,
        *,
        user_no: TensorLike | None = None,
    ) -> tf.Tensor:
        x, h, _ = self._check_inputs(x, h, no, user_no)
        complex_type, real_type = self._dtypes(x, h)
        deviation = tf.sqrt(user_noise(no, user_no, real_type))
        y = through(tf.cast(h, complex_type), tf.cast(x, complex_type))
        y += tf.zeros_like(deviation, complex_type)
        return y + scale(self._unit_noise(y), deviation)

    def compute_output_spec(
        self,
        x: TensorLike,
        h: TensorLike,
        no: TensorLike | None = None,
        *,
        user_no: TensorLike | None = None,
    ) -> keras.KerasTensor:
        x, h, leading = self._check_inputs(x, h, no, user_no)
        return keras.KerasTensor((*leading, h.shape[-2]), self._dtypes(x, h)[0].name)

    @staticmethod
    def _check_inputs(
        x: TensorLike, h: TensorLike, no: TensorLike | None, user_no: TensorLike | None
    ) -> tuple[tf.Tensor, tf.Tensor, Shape]:
        x, h = complex_input("x", x, ("M",)), complex_input("h", h, ("U", "M"))
        if x.shape[-1] != h.shape[-1]:
            raise ValueError(
                f"x {list(x.shape)} and h {list(h.shape)} differ in their antennas; pass x as "
                "[..., M] and h as [..., U, M]"
            )
        noise = noise_axes(no, user_no, h.shape[-2])
        shapes = {"x": tuple(x.shape[:-1]), "h": tuple(h.shape[:-2]), **noise}
        return x, h, broadcast_leading(shapes, tuple(noise))
