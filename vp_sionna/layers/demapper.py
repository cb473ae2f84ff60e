"""From the receiver's output to bits."""

from collections.abc import Callable, Sequence

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import squared
from vp_sionna.layers import constellation
from vp_sionna.layers.base import LinkLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import (
    TensorLike,
    broadcast_leading,
    complex_input,
    real_input,
    static_shape,
    variance_input,
)
from vp_sionna.receiving.demapping import bit_llrs, hard_bits
from vp_sionna.receiving.shaping import Prior, measured_power
from vp_sionna.spec import checks
from vp_sionna.spec.qam import Qam, user_qams


class Demapper(LinkLayer):
    """What both demappers do: check the inputs, demap each axis, and put the bits in order."""

    def __init__(
        self,
        num_bits_per_symbol: int | Sequence[int] = 2,
        *,
        hard_out: bool = False,
        **kwargs: object,
    ) -> None:
        super().__init__(**kwargs)
        self.num_bits_per_symbol = checks.constellations(num_bits_per_symbol)
        self.hard_out = checks.flag("hard_out", hard_out)

    def _output_spec(self, z: keras.KerasTensor) -> keras.KerasTensor:
        qams = user_qams(self.num_bits_per_symbol, z.shape[-1])
        num_bits = sum(qam.num_bits_per_symbol for qam in qams)
        return keras.KerasTensor((*z.shape[:-1], num_bits), self._dtypes(z)[1].name)

    def _tensors(self, z: tf.Tensor, no_eff: TensorLike) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return z, a finite no_eff in its shape, and where nothing was sent."""
        complex_type, real_type = self._dtypes(z)
        z, is_infinite = tf.cast(z, complex_type), False
        if (given := real_input("no_eff", no_eff, "variance")[0]).dtype.is_floating:
            is_infinite = tf.equal(given, np.inf)
        is_blank = tf.equal(z, 0) & is_infinite
        no_eff = variance_input("no_eff", no_eff, real_type, allow_nan=True)
        return z, tf.where(is_blank, tf.ones([], real_type), no_eff), is_blank

    def _demap(
        self, for_qam: Callable, z: tf.Tensor, is_blank: tf.Tensor, *others: tf.Tensor
    ) -> tf.Tensor:
        """`for_qam(qam, *others)` returns the function from one axis of z to its bits."""

        def demap(qam: Qam, z: tf.Tensor, is_blank: tf.Tensor, *others: tf.Tensor) -> tf.Tensor:
            axes = map(for_qam(qam, *others), (tf.math.real(z), tf.math.imag(z)))
            # Sionna gives the even bits of a symbol to its real part and the odd ones to the other.
            bits = tf.stack(list(axes), -1)
            blank = tf.constant(np.nan if self.hard_out else 0, bits.dtype)
            bits = tf.where(is_blank[..., None, None], blank, bits)
            num_bits = z.shape[-1] * qam.num_bits_per_symbol
            bits = tf.reshape(bits, tf.concat([tf.shape(z)[:-1], [num_bits]], 0))
            return tf.ensure_shape(bits, [*z.shape[:-1], num_bits])

        if isinstance(self.num_bits_per_symbol, int):
            return demap(Qam(self.num_bits_per_symbol), z, is_blank, *others)
        inputs = z, is_blank, *(x + tf.zeros_like(z, x.dtype) for x in others)
        per_user = [
            demap(Qam(bits), *(x[..., user, None] for x in inputs))
            for user, bits in enumerate(self.num_bits_per_symbol)
        ]
        return tf.concat(per_user, -1)

    def _check_inputs(self, z: TensorLike, **variances: TensorLike | None) -> tf.Tensor:
        constellation.warn_of_mismatch(z, self)
        is_shaped = isinstance(self, ShapedDemapper)
        constellation.warn_of_wrong_demapper(z, is_shaped, getattr(self, "modulo", False))
        z = complex_input("z", z, ("n",))
        checks.user_count("num_bits_per_symbol", self.num_bits_per_symbol, z.shape[-1])
        for name, value in variances.items():
            shapes = {"z": tuple(z.shape), name: static_shape(value)}
            if not tf.TensorShape(z.shape).is_compatible_with(broadcast_leading(shapes, (name,))):
                raise ValueError(
                    f"{name} {list(shapes[name])} is larger than z {list(z.shape)}; "
                    "pass a scalar or one value per symbol"
                )
        return z


@register
class ModuloDemapper(Demapper):
    r"""Computes exact LLRs for QAM in Gaussian noise that wraps around with the period tau.

    It is called as `llr = demapper(z, no_eff)`. On the real axis and on the imaginary axis, the
    likelihood of an amplitude s sums over all its copies:

    .. math::

        p(z \mid s) \propto \sum_{t \in \mathbb{Z}}
        \exp \Big( -\frac{(z - s - \tau t)^2}{N_\mathrm{eff}} \Big)

    The LLR of a bit b has Sionna's sign, so a positive value means a 1:

    .. math::

        \mathrm{LLR}(b) = \ln \frac{\sum_{s : b = 1} p(z \mid s)}{\sum_{s : b = 0} p(z \mid s)}

    Source: The period tau is equation (6) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder
    for Multi-user MIMO Systems", Journal of Communications and Networks. The paper takes hard
    decisions only.

    Args:
        num_bits_per_symbol (int or list of int): The bits in each QAM symbol, as set on the
            precoder. With a list, the last axis of z holds the users, and their bits follow one
            another. Defaults to 2.
        hard_out (bool): Whether to return the bits of the nearest constellation point in place of
            LLRs. Defaults to False.
        modulo (bool): Whether the noise wraps around. Set it to False after a linear precoder,
            which leaves only t = 0 in the sum. Defaults to True.
        precision (str or None): Either "single" or "double". Defaults to None, which means the
            precision of z.

    Call args:
        z (complex): The receiver's output, with shape [..., n].
        no_eff (float): The variance of the noise in z. It is a scalar, or has shape [..., n].

    Outputs:
        llr (float): The LLRs, with shape [..., n * num_bits_per_symbol], in the bit order of
            Sionna's `Mapper`. A NaN in z gives NaN. An unscheduled user has z = 0 and no_eff = inf,
            and gets LLRs of 0, or NaN with `hard_out`.

    Raises:
        ValueError: If the shapes do not fit.

    Example:
        >>> z = [0.7 + 2.0j]  # The imaginary part wraps around to -0.83.
        >>> ModuloDemapper(hard_out=True)(z, 0.1).numpy()
        array([0., 1.])
    """

    def __init__(
        self,
        num_bits_per_symbol: int | Sequence[int] = 2,
        *,
        hard_out: bool = False,
        modulo: bool = True,
        **kwargs: object,
    ) -> None:
        super().__init__(num_bits_per_symbol, hard_out=hard_out, **kwargs)
        self.modulo = checks.flag("modulo", modulo)

    @as_plain_tensorflow
    def call(self, z: tf.Tensor, no_eff: tf.Tensor) -> tf.Tensor:
        z, no_eff, is_blank = self._tensors(self._check_inputs(z, no_eff=no_eff), no_eff)

        def for_qam(qam: Qam, no_eff: tf.Tensor) -> Callable:
            if self.hard_out:
                return lambda axis: hard_bits(axis, qam, self.modulo)
            return lambda axis: bit_llrs(axis, no_eff, qam, self.modulo)

        return self._demap(for_qam, z, is_blank, no_eff)

    def compute_output_spec(self, z: TensorLike, no_eff: TensorLike) -> keras.KerasTensor:
        return self._output_spec(self._check_inputs(z, no_eff=no_eff))


@register
class ShapedDemapper(Demapper):
    r"""Computes LLRs after a precoder with `receiver="shaped"`, from a z that has had no modulo.

    It is called as `llr = demapper(z, no_eff, power)`. A precoder chooses t = 0 far more often than
    any other value, and this demapper uses that. On each axis, it weighs the copies of an amplitude
    s with a Gaussian prior:

    .. math::

        p(z \mid s) \propto \sum_{t \in \mathbb{Z}} P(t \mid s)
        \exp \Big( -\frac{(z - s - \tau t)^2}{N_\mathrm{eff}} \Big), \qquad
        P(t \mid s) \propto \exp \Big( -\frac{(s + \tau t)^2}{2 \sigma^2} \Big)

    The demapper chooses the width sigma so that, under this prior and with equally likely symbols,
    the complex value s + tau t has the mean power `power`. The LLRs then follow as in
    `ModuloDemapper`.

    QAM symbols alone have a power of 1, so no prior can give less. The demapper treats any `power`
    up to 1 as 1 + 1e-10. Its LLRs then agree with those of Sionna's demapper up to a magnitude of
    about 20. A large `power` gives the LLRs of `ModuloDemapper`.

    Source: This receiver is part of vp_sionna, and is not in the FSE paper.

    Args:
        num_bits_per_symbol (int or list of int): The bits in each QAM symbol, as set on the
            precoder. With a list, the last axis of z holds the users, and you must pass `power`.
            Defaults to 2.
        hard_out (bool): Whether to return the bits of the likeliest s + tau t in place of LLRs.
            Defaults to False.
        precision (str or None): Either "single" or "double". Defaults to None, which means the
            precision of z.

    Call args:
        z (complex): The receiver's output, with shape [..., n].
        no_eff (float): The variance of the noise in z. It is a scalar, or has shape [..., n].
        power (float or None): The mean power of s + tau t, which the precoder returns with
            `return_power=True`. It is a scalar, or has as many axes as z. Defaults to None, in
            which case the demapper measures it from z and no_eff along the last axis. That axis
            must then hold one user's symbols, as it does in OFDM. In strong noise, the measurement
            needs hundreds of symbols.

    Outputs:
        llr (float): The LLRs, with shape [..., n * num_bits_per_symbol]. Their sign and their order
            are those of `ModuloDemapper`.

    Raises:
        ValueError: If the shapes do not fit, or `power` is to be measured on fewer than 8 symbols.

    Example:
        >>> demapper, z = ShapedDemapper(hard_out=True), [1.6 + 0j]
        >>> float(demapper(z, 0.5, power=1)[0])  # Without perturbation, 1.6 comes from +0.707.
        0.0
        >>> float(demapper(z, 0.5, power=5)[0])  # With it, -0.707 + tau = 2.12 is likelier.
        1.0
    """

    @as_plain_tensorflow
    def call(self, z: tf.Tensor, no_eff: tf.Tensor, power: TensorLike | None = None) -> tf.Tensor:
        z = self._check_inputs(z, no_eff=no_eff, power=power)
        z, no_eff, is_blank = self._tensors(z, no_eff)
        if power is None:
            (qam,) = user_qams(self.num_bits_per_symbol, 1)
            power = measured_power(squared(z), no_eff, is_blank, qam)
        else:
            power = variance_input("power", power, no_eff.dtype, allow_nan=True)

        def for_qam(qam: Qam, no_eff: tf.Tensor, power: tf.Tensor) -> Callable:
            prior = Prior.of(power, qam)
            return lambda axis: (prior.bits if self.hard_out else prior.llrs)(axis, no_eff)

        return self._demap(for_qam, z, is_blank, no_eff, power)

    def compute_output_spec(
        self, z: TensorLike, no_eff: TensorLike, power: TensorLike | None = None
    ) -> keras.KerasTensor:
        return self._output_spec(self._check_inputs(z, no_eff=no_eff, power=power))

    def _check_inputs(self, z: TensorLike, **variances: TensorLike | None) -> tf.Tensor:
        checked = super()._check_inputs(z, **variances)
        if variances["power"] is None:
            if constellation.ends_in_users(z) or not isinstance(self.num_bits_per_symbol, int):
                raise ValueError(
                    f"the last axis of z {list(checked.shape)} holds the users, so their power "
                    "cannot be measured over it; pass the power that the precoder gives with "
                    "return_power=True, or demap with each user's block on the last axis"
                )
            checks.shaped_block("without power, the last axis of z", checked.shape[-1])
        return checked
