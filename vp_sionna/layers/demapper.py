"""From the receiver's output to bits."""

from typing import Any

import keras
import tensorflow as tf

from vp_sionna.layers import constellation
from vp_sionna.layers.base import LinkLayer, no_autograph, register
from vp_sionna.layers.inputs import broadcast_leading, complex_input, static_shape, variance_input
from vp_sionna.receiving.demapping import bit_llrs, hard_bits
from vp_sionna.spec import checks
from vp_sionna.spec.qam import Qam, user_qams


@register
class ModuloDemapper(LinkLayer):
    """Exact LLRs, log P(1) / P(0), for QAM in Gaussian noise that wraps around at tau.

    `llr = demapper(z, no_eff)` takes z [..., n] and no_eff (a scalar or [..., n]). It returns
    [..., n * num_bits_per_symbol] in the bit order of Sionna's `Mapper`. A NaN stays a NaN.

    Args:
        num_bits_per_symbol: that of the precoder. With one per user, the last axis of z is the
            users, and their bits follow one another.
        hard_out: return the bits of the nearest point in place of LLRs.
        modulo: False after a linear precoder; `precoder.modulo` gives the right value.
        precision: "single" or "double"; by default that of z.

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
        super().__init__(**kwargs)
        self.num_bits_per_symbol = checks.constellations(num_bits_per_symbol)
        self.hard_out = checks.flag("hard_out", hard_out)
        self.modulo = checks.flag("modulo", modulo)

    @no_autograph
    def call(self, z: tf.Tensor, no_eff: tf.Tensor) -> tf.Tensor:
        z = self._check_inputs(z, no_eff)
        complex_type, real_type = self._dtypes(z)
        no_eff = variance_input("no_eff", no_eff, real_type, allow_nan=True)
        z = tf.cast(z, complex_type)
        if isinstance(self.num_bits_per_symbol, int):
            return self._demap(z, no_eff, Qam(self.num_bits_per_symbol))
        no_eff += tf.zeros_like(z, real_type)
        per_user = [
            self._demap(z[..., user, None], no_eff[..., user, None], Qam(bits))
            for user, bits in enumerate(self.num_bits_per_symbol)
        ]
        return tf.concat(per_user, -1)

    def compute_output_spec(self, z: Any, no_eff: Any) -> Any:
        z = self._check_inputs(z, no_eff)
        qams = user_qams(self.num_bits_per_symbol, z.shape[-1])
        num_bits = sum(qam.num_bits_per_symbol for qam in qams)
        return keras.KerasTensor((*z.shape[:-1], num_bits), self._dtypes(z)[1].name)

    def _demap(self, z: tf.Tensor, no_eff: tf.Tensor, qam: Qam) -> tf.Tensor:
        axes = [
            hard_bits(axis, qam, self.modulo)
            if self.hard_out
            else bit_llrs(axis, no_eff, qam, self.modulo)
            for axis in (tf.math.real(z), tf.math.imag(z))
        ]
        # Sionna gives the even bits of a symbol to its real part and the odd ones to the other.
        num_bits = z.shape[-1] * qam.num_bits_per_symbol
        bits = tf.reshape(tf.stack(axes, -1), tf.concat([tf.shape(z)[:-1], [num_bits]], 0))
        return tf.ensure_shape(bits, [*z.shape[:-1], num_bits])

    def _check_inputs(self, z: Any, no_eff: Any) -> Any:
        constellation.warn_of_mismatch(z, self)
        z = complex_input("z", z, ("n",))
        checks.user_count("num_bits_per_symbol", self.num_bits_per_symbol, z.shape[-1])
        shapes = {"z": tuple(z.shape), "no_eff": static_shape(no_eff)}
        if not tf.TensorShape(z.shape).is_compatible_with(broadcast_leading(shapes, ("no_eff",))):
            raise ValueError(
                f"no_eff {list(shapes['no_eff'])} is larger than z {list(z.shape)}; "
                "pass a scalar or one value per symbol"
            )
        return z
