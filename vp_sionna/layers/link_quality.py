"""What a link could carry at best, and what Sionna SYS should take its SINR for."""

import numpy as np
import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.capacity import dirty_paper_capacity
from vp_sionna.layers.inputs import (
    TensorLike,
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
def sum_capacity(h: TensorLike, no: TensorLike) -> tf.Tensor:
    r"""Return the sum capacity of the downlink at a total power of 1, in bits per channel use.

    Dirty-paper coding reaches this rate, and no precoder can exceed it. The function finds the best
    diagonal matrix P of the users' powers in the dual uplink, to a relative error of 1e-8:

    .. math::

        C = \max_{P \ge 0, \, \operatorname{tr} P = 1} \log_2 \det (I + h^H P h / N_0)

    Gradients reach h and no. A channel that is not finite gives NaN.

    Args:
        h (complex): The channel, with shape [..., U, M]. There may be more users than antennas.
        no (float): The noise variance, above 0. It is a scalar, or has shape [...].

    Returns:
        The capacity, with shape [...] and in the precision of h.

    Example:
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
def effective_sinr(llr: TensorLike, num_bits_per_symbol: int) -> tf.Tensor:
    r"""Return the SINR that describes a block of LLRs, for use as `sinr_eff` in Sionna SYS.

    Each LLR states a probability for its bit. The function takes the mean binary entropy of these
    probabilities. It then finds the SINR at which the same QAM in Gaussian noise leaves that much
    entropy:

    .. math::

        H_\mathrm{AWGN}(\mathrm{SINR})
        = \frac{1}{N} \sum_{i=1}^N H_2 \Big( \frac{1}{1 + e^{\mathrm{LLR}_i}} \Big)

    The result is right only if the LLRs are calibrated, which needs an accurate `no_eff`.
    If all bits are certain, it is the highest SINR that the constellation can show. That is 15 dB
    for QPSK, and about 6 dB more for every two further bits. LLRs that are all 0 give 0, and a NaN
    gives NaN.

    Args:
        llr (float): The LLRs, with shape [..., n * num_bits_per_symbol]. The last axis must hold
            one user's codeword or block, as it does in OFDM. On a flat link, transpose z before you
            demap it, so that the users are not on the last axis.
        num_bits_per_symbol (int): The bits in each QAM symbol: 2, 4, 6, 8 or 10.

    Returns:
        The SINR as a linear ratio, with shape [...].

    Example:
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
