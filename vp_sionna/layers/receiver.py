"""The users' receiver."""

from collections.abc import Sequence

import keras
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, wrap_axes
from vp_sionna.layers import constellation
from vp_sionna.layers.base import LinkLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import (
    Shape,
    TensorLike,
    broadcast_leading,
    complex_input,
    leading_of_per_user,
    noise_axes,
    static_shape,
    user_noise,
    variance_input,
)
from vp_sionna.receiving.demapping import unscheduled
from vp_sionna.receiving.effective_noise import effective_noise
from vp_sionna.spec import checks
from vp_sionna.spec.qam import user_qams


@register
class ModuloReceiver(LinkLayer):
    r"""Undoes the precoder's power scale on a flat channel, and removes the perturbation.

    It is called as `z, no_eff = receiver(y, gamma, no)`. Each user scales what it receives, and
    takes the real and the imaginary part modulo tau. I is the residual interference:

    .. math::

        z = (\sqrt{\gamma} \, y) \bmod \tau \in [-\tau / 2, \tau / 2),
        \qquad N_\mathrm{eff} = \gamma N_0 + I

    Source: Section II of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user MIMO
    Systems", Journal of Communications and Networks.

    Args:
        num_bits_per_symbol (int or list of int): The bits in each QAM symbol, as set on the
            precoder. They set the period tau. Defaults to 2.
        modulo (bool): Whether to take the modulo. It must be False after a linear precoder, and
            after one with `receiver="shaped"`. `precoder.modulo` has the right value. Defaults to
            True.
        precision (str or None): Either "single" or "double". Defaults to None, which means the
            precision of y.

    Call args:
        y (complex): What the users receive, with shape [..., U].
        gamma (float): The precoder's power scale, with shape [...] or [..., U].
        no (float): The noise variance. It is a scalar, or has all leading axes [...].
        interference (float): The precoder's residual interference I, with shape [...] or [..., U].
            Pass it if a decoder uses the LLRs. Defaults to 0.
        user_no (float): Each user's noise variance, with shape [..., U]. Pass it in place of `no`.

    Outputs:
        z (complex): The estimate of the symbols, with shape [..., U].
        no_eff (float): The variance of the error in z, with shape [..., U]. An unscheduled user has
            a gamma of 0, and gets z = 0 and no_eff = inf.

    Raises:
        ValueError: If the shapes do not fit, or `no` is negative.

    Example:
        >>> z, no_eff = ModuloReceiver()(y=[1.75 + 0j], gamma=4.0, no=0.25)
        >>> round(float(z[0].numpy().real), 3), float(no_eff[0])  # 3.5 - tau, and 4 * 0.25
        (0.672, 1.0)
    """

    def __init__(
        self, num_bits_per_symbol: int | Sequence[int] = 2, *, modulo: bool = True, **kwargs: object
    ) -> None:
        super().__init__(**kwargs)
        self.num_bits_per_symbol = checks.constellations(num_bits_per_symbol)
        self.modulo = checks.flag("modulo", modulo)

    @as_plain_tensorflow
    def call(
        self,
        y: tf.Tensor,
        gamma: TensorLike,
        no: TensorLike | None = None,
        interference: TensorLike = 0.0,
        *,
        user_no: TensorLike | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        y, _ = self._check_inputs(y, gamma, no, interference, user_no)
        complex_type, real_type = self._dtypes(y)

        def per_user(name: str, value: TensorLike) -> tf.Tensor:
            value = variance_input(name, value, real_type, allow_nan=True)
            return value if value.shape.rank == y.shape.rank else value[..., None]

        source, gamma = gamma, per_user("gamma", gamma)
        noise = user_noise(no, user_no, real_type)
        no_eff = effective_noise(gamma, noise, per_user("interference", interference))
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
        self,
        y: TensorLike,
        gamma: TensorLike,
        no: TensorLike | None = None,
        interference: TensorLike = 0.0,
        *,
        user_no: TensorLike | None = None,
    ) -> tuple[keras.KerasTensor, ...]:
        y, leading = self._check_inputs(y, gamma, no, interference, user_no)
        z, no_eff = (keras.KerasTensor((*leading, y.shape[-1]), t.name) for t in self._dtypes(y))
        return constellation.mark(z, self, gamma, ends_in_users=True), no_eff

    def _check_inputs(
        self,
        y: TensorLike,
        gamma: TensorLike,
        no: TensorLike | None,
        interference: TensorLike,
        user_no: TensorLike | None,
    ) -> tuple[tf.Tensor, Shape]:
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
