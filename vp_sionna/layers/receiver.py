"""The users' receiver."""

from typing import Any

import keras
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, wrap_axes
from vp_sionna.layers import constellation
from vp_sionna.layers.base import LinkLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import (
    Shape,
    broadcast_leading,
    complex_input,
    leading_of_per_user,
    noise_axes,
    static_shape,
    user_noise,
    variance_input,
)
from vp_sionna.receiving.demapping import unscheduled
from vp_sionna.spec import checks
from vp_sionna.spec.qam import user_qams


@register
class ModuloReceiver(LinkLayer):
    """The users' receivers on a flat channel: `z, no_eff = receiver(y, gamma, no)`.

        z = sqrt(gamma) y modulo tau on each axis,  no_eff = gamma no + interference

    Args:
        num_bits_per_symbol: that of the precoder.
        modulo: False after a linear or shaped precoder; `precoder.modulo` gives the right value.
        precision: "single" or "double"; by default that of y.

    Call args:
        y: [..., U].
        gamma: the precoder's, [...] or [..., U].
        no: the noise variance, a scalar or [...].
        interference: the precoder's, which soft decisions should allow for; shaped like gamma.
        user_no: each user's noise variance, [..., U], in place of `no`.

    Returns:
        z and no_eff, each [..., U], as from a Sionna equaliser. A user whose own gamma is 0 is not
        scheduled, and gets z = 0 and no_eff = inf.

    Raises:
        ValueError: if the shapes do not fit, or `no` is negative.

    >>> z, no_eff = ModuloReceiver()([1.75 + 0j], 4.0, 0.25)
    >>> round(float(z[0].numpy().real), 3), float(no_eff[0])
    (0.672, 1.0)
    """

    def __init__(self, num_bits_per_symbol: Any = 2, *, modulo: bool = True, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.num_bits_per_symbol = checks.constellations(num_bits_per_symbol)
        self.modulo = checks.flag("modulo", modulo)

    @as_plain_tensorflow
    def call(
        self,
        y: tf.Tensor,
        gamma: Any,
        no: Any = None,
        interference: Any = 0.0,
        *,
        user_no: Any = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y, _ = self._check_inputs(y, gamma, no, interference, user_no)
        complex_type, real_type = self._dtypes(y)

        def per_user(name: str, value: Any) -> tf.Tensor:
            value = variance_input(name, value, real_type, allow_nan=True)
            return value if value.shape.rank == y.shape.rank else value[..., None]

        source, gamma = gamma, per_user("gamma", gamma)
        no_eff = gamma * user_noise(no, user_no, real_type) + per_user("interference", interference)
        z = scale(tf.cast(y, complex_type), tf.sqrt(gamma) + tf.zeros_like(no_eff))
        if self.modulo:
            qams = user_qams(self.num_bits_per_symbol, 1)
            tau = tf.constant([qam.tau for qam in qams], real_type)
            z = wrap_axes(z, tau)
        if len(static_shape(source)) == y.shape.rank:
            no_eff = unscheduled(no_eff, tf.equal(gamma, 0))
        no_eff += tf.zeros_like(tf.math.real(z))
        return constellation.mark(z, self, source, ends_in_users=True), no_eff

    def compute_output_spec(
        self, y: Any, gamma: Any, no: Any = None, interference: Any = 0.0, *, user_no: Any = None
    ) -> tuple[Any, ...]:
        y, leading = self._check_inputs(y, gamma, no, interference, user_no)
        z, no_eff = (keras.KerasTensor((*leading, y.shape[-1]), t.name) for t in self._dtypes(y))
        return constellation.mark(z, self, gamma, ends_in_users=True), no_eff

    def _check_inputs(
        self, y: Any, gamma: Any, no: Any, interference: Any, user_no: Any
    ) -> tuple[Any, Shape]:
        y = complex_input("y", y, ("U",))
        num_users = y.shape[-1]
        checks.user_count("num_bits_per_symbol", self.num_bits_per_symbol, num_users)
        if self.modulo:
            constellation.warn_of_mismatch(gamma, self)
            constellation.warn_of_needless_modulo(gamma, self)
        shapes = noise_axes(no, user_no, num_users)
        for name, value in {"gamma": gamma, "interference": interference}.items():
            shapes[name] = static_shape(value)
            if len(shapes[name]) == len(y.shape):
                shapes[name] = leading_of_per_user(name, value, num_users)
        for name, shape in shapes.items():
            if len(shape) >= len(y.shape):
                raise ValueError(
                    f"{name} {list(shape)} has too many axes for y {list(y.shape)}; pass one "
                    "value per vector, with no user axis, or each user's noise as user_no"
                )
        return y, broadcast_leading({"y": tuple(y.shape[:-1]), **shapes}, tuple(shapes))
