"""The users' receiver."""

from typing import Any

import keras
import tensorflow as tf

from vp_sionna import checks
from vp_sionna.lattice.qam import Qam
from vp_sionna.lattice.real_form import wrap
from vp_sionna.layers.base import (
    LinkLayer,
    complex_input,
    no_autograph,
    register,
    scale,
    static_shape,
    variance_input,
)
from vp_sionna.layers.batching import Shape, broadcast_leading


@register
class ModuloReceiver(LinkLayer):
    """z = sqrt(gamma) y modulo tau on each axis, and no_eff = gamma no + interference.

    `z, no_eff = receiver(y, gamma, no, interference=0)` takes y [..., U]; the other inputs are
    scalars or [...]. Both outputs are [..., U], as a Sionna equaliser returns them.
    `Precoder.precode` supplies the interference, which soft decisions should allow for.

    Args:
        num_bits_per_symbol: that of the precoder.
        modulo: False after a linear precoder; `precoder.modulo` gives the right value.
        precision: "single" or "double"; by default that of y.

    >>> z, no_eff = ModuloReceiver()([1.75 + 0j], 4.0, 0.25)
    >>> round(float(z[0].numpy().real), 3), float(no_eff[0])
    (0.672, 1.0)
    """

    def __init__(self, num_bits_per_symbol: int = 2, *, modulo: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_bits_per_symbol = checks.bits_per_symbol(num_bits_per_symbol)
        self.modulo = checks.choice("modulo", modulo, (True, False))

    @no_autograph
    def call(
        self, y: tf.Tensor, gamma: tf.Tensor, no: tf.Tensor, interference: tf.Tensor | float = 0.0
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y, _ = self._check_inputs(y, gamma, no, interference)
        complex_type, real_type = self._dtypes(y)
        gamma = variance_input("gamma", gamma, real_type, allow_nan=True)
        interference = variance_input("interference", interference, real_type, allow_nan=True)
        no_eff = (gamma * variance_input("no", no, real_type) + interference)[..., None]
        z = scale(tf.cast(y, complex_type), tf.sqrt(gamma)[..., None] + tf.zeros_like(no_eff))
        if self.modulo:
            tau = Qam(self.num_bits_per_symbol).tau
            z = tf.complex(wrap(tf.math.real(z), tau), wrap(tf.math.imag(z), tau))
        return z, no_eff + tf.zeros_like(tf.math.real(z))

    def compute_output_spec(
        self, y: Any, gamma: Any, no: Any, interference: Any = 0.0
    ) -> tuple[Any, ...]:
        y, leading = self._check_inputs(y, gamma, no, interference)
        return tuple(keras.KerasTensor((*leading, y.shape[-1]), t.name) for t in self._dtypes(y))

    @staticmethod
    def _check_inputs(y: Any, gamma: Any, no: Any, interference: Any) -> tuple[Any, Shape]:
        y = complex_input("y", y, ("U",))
        given = {"gamma": gamma, "no": no, "interference": interference}
        shapes = {name: static_shape(value) for name, value in given.items()}
        for name, shape in shapes.items():
            if len(shape) >= len(y.shape):
                raise ValueError(
                    f"{name} {list(shape)} has too many axes for y {list(y.shape)}; pass one "
                    "value per vector, with no user axis"
                )
        return y, broadcast_leading({"y": tuple(y.shape[:-1]), **shapes}, tuple(given))
