"""The flat-fading channel, for functional models, in which Sionna's blocks cannot stand."""

from typing import Any

import keras
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, through
from vp_sionna.layers.base import RandomLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import Shape, broadcast_leading, complex_input, noise_axes, user_noise


@register
class FlatChannel(RandomLayer):
    """A flat channel for Keras models: y = h x + n, with n drawn afresh from CN(0, no).

    Args:
        seed: seeds the noise; without it, `keras.utils.set_random_seed` does. Each replica of a
            distribution strategy draws its own.
        precision: "single" or "double"; by default that of x and h.

    Call args:
        x: [..., M].
        h: [..., U, M].
        no: the noise variance, a scalar or [...].
        user_no: each user's, [..., U], in place of `no`.

    Returns:
        y, [..., U].

    Raises:
        ValueError: if the shapes do not fit, or `no` is negative.

    >>> FlatChannel()([1 + 0j, 1j], [[2 + 0j, 1]], 0.0).numpy()
    array([2.+1.j])
    """

    @as_plain_tensorflow
    def call(self, x: tf.Tensor, h: tf.Tensor, no: Any = None, *, user_no: Any = None) -> tf.Tensor:
        x, h, _ = self._check_inputs(x, h, no, user_no)
        complex_type, real_type = self._dtypes(x, h)
        deviation = tf.sqrt(user_noise(no, user_no, real_type))
        y = through(tf.cast(h, complex_type), tf.cast(x, complex_type))
        y += tf.zeros_like(deviation, complex_type)
        return y + scale(self._unit_noise(y), deviation)

    def compute_output_spec(self, x: Any, h: Any, no: Any = None, *, user_no: Any = None) -> Any:
        x, h, leading = self._check_inputs(x, h, no, user_no)
        return keras.KerasTensor((*leading, h.shape[-2]), self._dtypes(x, h)[0].name)

    @staticmethod
    def _check_inputs(x: Any, h: Any, no: Any, user_no: Any) -> tuple[Any, Any, Shape]:
        x, h = complex_input("x", x, ("M",)), complex_input("h", h, ("U", "M"))
        if x.shape[-1] != h.shape[-1]:
            raise ValueError(
                f"x {list(x.shape)} and h {list(h.shape)} differ in their antennas; pass x as "
                "[..., M] and h as [..., U, M]"
            )
        noise = noise_axes(no, user_no, h.shape[-2])
        shapes = {"x": tuple(x.shape[:-1]), "h": tuple(h.shape[:-2]), **noise}
        return x, h, broadcast_leading(shapes, tuple(noise))
