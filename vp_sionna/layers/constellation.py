"""Warnings for layers that are set for another constellation than the signal's."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.spec.qam import constellation_name, user_qams

_TOLERANCE = 0.05  # of the spacing
_MAX_CHECKED_VECTORS = 256


class _Mark(NamedTuple):
    num_bits_per_symbol: Any
    modulo: bool


def warn_of_foreign_symbols(s: Any, num_bits_per_symbol: Any) -> None:
    """Warn if the values of s [..., U] are known and not the constellation's. Zeros may pass."""
    known = tf.get_static_value(s) if isinstance(s, tf.Tensor) else None
    if known is None:
        return
    known = np.reshape(known, (-1, s.shape[-1]))
    known = known[:: len(known) // _MAX_CHECKED_VECTORS + 1]
    qams = user_qams(num_bits_per_symbol, s.shape[-1])
    spacing, size = np.transpose([(qam.spacing, qam.size) for qam in qams])
    cells = np.nan_to_num([known.real, known.imag]) / spacing + (size - 1) / 2
    misses = abs(cells - np.clip(np.rint(cells), 0, size - 1)).max(0, initial=0)
    is_foreign = (misses > _TOLERANCE) & (known != 0) & np.isfinite(known)
    if is_foreign.any():
        warnings.warn(
            f"s holds values that are no points of {constellation_name(num_bits_per_symbol)} with "
            f"unit mean energy, such as {known[is_foreign][0]:.3g}. Give the precoder, the "
            "receiver and the demapper the num_bits_per_symbol of the mapper, and scale the "
            "symbols as Sionna does",
            stacklevel=2,
        )


def mark(tensor: Any, layer: Any) -> Any:
    """Note on `tensor` what `layer` is set for. Noisy values alone would not tell the next one."""
    with contextlib.suppress(AttributeError):
        tensor._vp_mark = _Mark(layer.num_bits_per_symbol, layer.modulo)
    return tensor


def warn_of_mismatch(tensor: Any, layer: Any) -> None:
    """Warn if `tensor` comes straight from a layer whose settings do not suit `layer`."""
    source = getattr(tensor, "_vp_mark", None)
    if source is None:
        return
    sent, own = (set(np.ravel(x.num_bits_per_symbol)) for x in (source, layer))
    if sent != own:
        warnings.warn(
            f"{type(layer).__name__} is set for {constellation_name(layer.num_bits_per_symbol)}, "
            f"but the layer before it for {constellation_name(source.num_bits_per_symbol)}; give "
            "both the same num_bits_per_symbol",
            stacklevel=2,
        )


def warn_of_needless_modulo(gamma: Any, layer: Any) -> None:
    """Warn if `layer` takes the modulo although `gamma` comes from a linear precoder."""
    if layer.modulo and not getattr(gamma, "_vp_mark", layer).modulo:
        warnings.warn(
            "the precoder is linear, so the modulo only adds errors; build the receiver and the "
            "demapper with modulo=False",
            stacklevel=2,
        )
