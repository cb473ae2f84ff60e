"""From bits to symbols, for functional models, in which Sionna's blocks cannot stand."""

from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.layers.base import LinkLayer, as_plain_tensorflow, register
from vp_sionna.layers.inputs import TensorLike, real_input, static_shape
from vp_sionna.receiving.demapping import amplitudes_of
from vp_sionna.spec import checks
from vp_sionna.spec.qam import Qam


@register
class QAMMapper(LinkLayer):
    r"""Maps bits to QAM symbols as Sionna's `Mapper` does, but can stand in a functional model.

    The constellation is square, has Gray labels and has a mean energy of 1. With m bits per symbol,
    each axis takes one of these amplitudes:

    .. math::

        \pm d, \pm 3 d, \dots, \pm (2^{m/2} - 1) d, \qquad d = \sqrt{\frac{3}{2 (2^m - 1)}}

    The even bits of a symbol choose its real part, and the odd bits choose its imaginary part.

    Source: The labels are those of `sionna.phy.mapping.Mapper("qam", m)`.

    Args:
        num_bits_per_symbol (int or list of int): The bits m in each symbol: 2 (QPSK), 4, 6, 8 or
            10. A list gives each user its own constellation. Defaults to 2.
        precision (str or None): Either "single" or "double". Defaults to None, which means single
            precision.

    Call args:
        bits (float, int or bool): Zeros and ones, with shape [..., n * num_bits_per_symbol]. With a
            list of constellations, the last axis holds the bits of one user after another.

    Outputs:
        s (complex): The symbols, with shape [..., n].

    Raises:
        ValueError: If a bit is neither 0 nor 1. Inside a graph, such a bit gives NaN.

    Example:
        >>> QAMMapper()([0, 1]).numpy().round(3)
        array([0.707-0.707j], dtype=complex64)
    """

    def __init__(self, num_bits_per_symbol: int | Sequence[int] = 2, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.num_bits_per_symbol = checks.constellations(num_bits_per_symbol)

    @as_plain_tensorflow
    def call(self, bits: tf.Tensor) -> tf.Tensor:
        self._count_symbols(bits)
        bits, known = real_input(
            "bits", tf.cast(bits, tf.int8) if bits.dtype == tf.bool else bits, "0 or 1"
        )
        if known is not None and (bad := ~np.isin(known, (0, 1))).any():
            raise ValueError(f"bits must be 0 or 1, got {known[bad].flat[0]:g}; decide LLRs first")
        bits = tf.cast(bits, self._dtypes()[1])
        bits = tf.where(tf.equal(bits * (1 - bits), 0), bits, tf.constant(np.nan, bits.dtype))
        if isinstance(self.num_bits_per_symbol, int):
            return _map(bits, Qam(self.num_bits_per_symbol))
        sizes = list(self.num_bits_per_symbol)
        return tf.concat(
            [_map(own, Qam(n)) for own, n in zip(tf.split(bits, sizes, -1), sizes)], -1
        )

    def compute_output_spec(self, bits: keras.KerasTensor) -> keras.KerasTensor:
        shape = (*bits.shape[:-1], self._count_symbols(bits))
        return keras.KerasTensor(shape, self._dtypes()[0].name)

    def _count_symbols(self, bits: TensorLike) -> int:
        shape, group = static_shape(bits), int(np.sum(self.num_bits_per_symbol))
        size = shape[-1] if shape else None
        is_mixed = isinstance(self.num_bits_per_symbol, tuple)
        if not size or size % group or (is_mixed and size != group):
            raise ValueError(
                f"bits has shape {list(shape)}; give its last axis a known size that is "
                f"{'' if is_mixed else 'a multiple of '}{group}"
            )
        return size // group * np.size(self.num_bits_per_symbol)


def _map(bits: tf.Tensor, qam: Qam) -> tf.Tensor:
    size = qam.num_bits_per_symbol
    axes = ([bits[..., bit::size] for bit in range(first, size, 2)] for first in (0, 1))
    return tf.complex(*(amplitudes_of(axis, qam) for axis in axes))
