"""From the receiver's output to bits."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import squared
from vp_sionna.layers import constellation
from vp_sionna.layers.base import LinkLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import (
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
        self, num_bits_per_symbol: Any = 2, *, hard_out: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.num_bits_per_symbol = checks.constellations(num_bits_per_symbol)
        self.hard_out = checks.flag("hard_out", hard_out)

    def _output_spec(self, z: Any) -> Any:
        qams = user_qams(self.num_bits_per_symbol, z.shape[-1])
        num_bits = sum(qam.num_bits_per_symbol for qam in qams)
        return keras.KerasTensor((*z.shape[:-1], num_bits), self._dtypes(z)[1].name)

    def _tensors(self, z: tf.Tensor, no_eff: Any) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return z, a finite no_eff in its shape, and where nothing was sent."""
        complex_type, real_type = self._dtypes(z)
        z, is_infinite = tf.cast(z, complex_type), False
        if (given := real_input("no_eff", no_eff, "variance")[0]).dtype.is_floating:
            is_infinite = tf.equal(given, np.inf)
        is_blank = tf.equal(z, 0) & is_infinite
        no_eff = variance_input("no_eff", no_eff, real_type, allow_nan=True)
        return z, tf.where(is_blank, tf.ones([], real_type), no_eff), is_blank

    def _demap(
        self, for_qam: Callable, z: tf.Tensor, is_blank: tf.Tensor, *others: Any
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

    def _check_inputs(self, z: Any, **variances: Any) -> Any:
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
    """Exact LLRs, log P(1) / P(0), for QAM in Gaussian noise that wraps around at tau.

    `llr = demapper(z, no_eff)`. On each axis, the likelihood of an amplitude s is

        sum over whole t of exp(-(z - s - tau t)^2 / no_eff).

    Args:
        num_bits_per_symbol: that of the precoder. With one per user, the last axis of z is the
            users, and their bits follow one another.
        hard_out: return the bits of the nearest point in place of LLRs.
        modulo: False after a linear precoder; `precoder.modulo` gives the right value.
        precision: "single" or "double"; by default that of z.

    Call args:
        z: [..., n].
        no_eff: a scalar or [..., n].

    Returns:
        [..., n * num_bits_per_symbol], in the bit order of Sionna's `Mapper`. A NaN stays a NaN. An
        unscheduled user, with z = 0 and no_eff = inf, gets LLRs of 0, or NaN for bits.

    Raises:
        ValueError: if the shapes do not fit.

    >>> ModuloDemapper(hard_out=True)([0.7 + 2.0j], 0.1).numpy()
    array([0., 1.])
    """

    def __init__(
        self,
        num_bits_per_symbol: Any = 2,
        *,
        hard_out: bool = False,
        modulo: bool = True,
        **kwargs: Any,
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

    def compute_output_spec(self, z: Any, no_eff: Any) -> Any:
        return self._output_spec(self._check_inputs(z, no_eff=no_eff))


@register
class ShapedDemapper(Demapper):
    """LLRs, log P(1) / P(0), for a precoder with receiver="shaped", from z before any modulo.

    On each axis it sums over t, with P(t | s) proportional to exp(-(s + tau t)^2 / 2v), and with
    the v that gives |s + tau t|^2 the mean `power`. A power of 1 or less gives Sionna's demapper,
    up to LLRs of about 20, and a large one `ModuloDemapper`.

    Args:
        num_bits_per_symbol: that of the precoder. With one per user, the last axis of z is the
            users, and `power` must be given.
        hard_out: return the bits of the likeliest s + tau t in place of LLRs.
        precision: "single" or "double"; by default that of z.

    Call args:
        z: [..., n].
        no_eff: a scalar or [..., n].
        power: a scalar or with every axis of z, as the precoder gives it with `return_power=True`.
            By default it is measured as the mean of |z|^2 - no_eff over the last axis, which must
            then hold one user's block. In strong noise that needs hundreds of symbols.

    Returns:
        [..., n * num_bits_per_symbol], as from `ModuloDemapper`.

    Raises:
        ValueError: if the shapes do not fit, or `power` is to be measured on fewer than 8 symbols.

    >>> [float(ShapedDemapper(hard_out=True)([1.6 + 0j], 0.5, power)[0]) for power in (1, 5)]
    [0.0, 1.0]
    """

    @as_plain_tensorflow
    def call(self, z: tf.Tensor, no_eff: tf.Tensor, power: Any = None) -> tf.Tensor:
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

    def compute_output_spec(self, z: Any, no_eff: Any, power: Any = None) -> Any:
        return self._output_spec(self._check_inputs(z, no_eff=no_eff, power=power))

    def _check_inputs(self, z: Any, **variances: Any) -> Any:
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
