"""What a link could carry at best, and what Sionna SYS should take its SINR for."""

from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.capacity import dirty_paper_capacity
from vp_sionna.layers.inputs import (
    broadcast_leading,
    complex_input,
    real_input,
    static_shape,
    variance_input,
)
from vp_sionna.precoding.batching import Batching
from vp_sionna.receiving.information import matching_sinr
from vp_sionna.spec import checks
from vp_sionna.spec.qam import Qam


@standard_rules()
def sum_capacity(h: Any, no: Any) -> tf.Tensor:
    """The dirty-paper sum capacity at a total power of 1, in bits per channel use.

    It is the largest log2 det(I + h^H P h / no) over diagonal P >= 0 of trace 1, to 1e-8 of its
    value. Gradients reach h and no. A channel that is not finite gives NaN.

    Args:
        h: the channel, [..., U, M]. There may be more users than antennas.
        no: the noise variance, above 0; a scalar or [...].

    Returns:
        [...], in the precision of h.

    >>> round(float(sum_capacity([[1 + 0j, 0], [0, 1]], 0.5)), 6)
    2.0
    """
    h = complex_input("h", h, ("U", "M"))
    checks.user_total(h.shape[-2])
    broadcast_leading({"h": tuple(h.shape[:-2]), "no": static_shape(no)}, ("no",))
    known = real_input("no", no, "variance")[1]
    if known is not None and (known == 0).any():
        raise ValueError("no is 0, at which the capacity is infinite; pass a variance above 0")
    no = variance_input("no", no, tf.float64)[..., None]
    batching = Batching(h[..., 0], h, no)
    capacity = dirty_paper_capacity(*batching.channel_and_noise(h, no))
    return tf.cast(batching.restore(capacity[None]), h.dtype.real_dtype)


@standard_rules()
def effective_sinr(llr: Any, num_bits_per_symbol: int) -> tf.Tensor:
    """The SINR at which QAM in Gaussian noise has the bit-wise rate of these LLRs.

    It is the `sinr_eff` of Sionna SYS. The rate is 1 less the mean entropy of a bit that the LLRs
    state, so they must be true to their errors, as this package's demappers make them. Where they
    leave no doubt, the result is the highest that the constellation can show: 15 dB for QPSK, and
    about 6 dB more for every two bits. LLRs that are all 0 give 0, and a NaN gives NaN.

    Args:
        llr: [..., n * num_bits_per_symbol], one user's codeword or block on the last axis, as in
            OFDM. After a flat receiver, transpose z so that the users are not there.
        num_bits_per_symbol: 2, 4, 6, 8 or 10.

    Returns:
        The linear SINR, [...].

    >>> round(float(effective_sinr([2.0, -2.0, 0.5, -4.0], 2)), 2)
    0.94
    """
    qam = Qam(checks.bits_per_symbol(num_bits_per_symbol))
    llr, known = real_input("llr", llr, "LLR")
    count = llr.shape[-1] if llr.shape.rank else 0
    if count is not None and (count == 0 or count % qam.num_bits_per_symbol):
        raise ValueError(
            f"llr {list(llr.shape)} must end in whole symbols of {qam.num_bits_per_symbol} bits; "
            "put the LLRs of one user's block on the last axis"
        )
    are_bits = known is not None and known.any() and np.all((known == 0) | (known == 1))
    if are_bits or not llr.dtype.is_floating:
        raise ValueError("llr holds decided bits or integers; demap with hard_out=False")
    return matching_sinr(llr, qam)
