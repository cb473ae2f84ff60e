"""Warnings for layers that are set for another constellation or receiver than the signal's."""

import contextlib
import warnings
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.spec.qam import constellation_name, user_qams

_TOLERANCE = 0.05  # of the spacing
_MAX_CHECKED_VECTORS = 256
_LINEAR_NEEDS = (
    "the precoder is linear, so the modulo only adds errors; build ModuloDemapper, and any "
    "ModuloReceiver, with modulo=False"
)
_SHAPED_NEEDS = (
    'the precoder has receiver="shaped", which takes no modulo but sums over t; demap with '
    "ShapedDemapper, and build any ModuloReceiver with modulo=False"
)


class _Mark(NamedTuple):
    num_bits_per_symbol: int | tuple[int, ...] | None
    modulo: bool
    perturbs: bool | None = None
    receiver: str | None = None
    """This and `perturbs` are the precoder's, where that is known."""
    ends_in_users: bool = False


_UNKNOWN = _Mark(None, False)


def warn_of_foreign_symbols(s: object, num_bits_per_symbol: int | tuple[int, ...]) -> None:
    """Warn if the values of s [..., U] are known and not the constellation's. Zeros may pass."""
    if not isinstance(s, tf.Tensor) or not s.shape.is_fully_defined():
        return
    step = s.shape[:-1].num_elements() // _MAX_CHECKED_VECTORS + 1
    if tf.executing_eagerly():  # Only the sample leaves the device.
        known = tf.reshape(s, [-1, s.shape[-1]])[::step].numpy()
    elif (constant := tf.get_static_value(s)) is not None:
        known = np.reshape(constant, (-1, s.shape[-1]))[::step]
    else:
        return
    qams = user_qams(num_bits_per_symbol, s.shape[-1])
    spacing, size = np.transpose([(qam.spacing, qam.size) for qam in qams])
    pam_indices = np.nan_to_num([known.real, known.imag]) / spacing + (size - 1) / 2
    misses = abs(pam_indices - np.clip(np.rint(pam_indices), 0, size - 1)).max(0, initial=0)
    is_foreign = (misses > _TOLERANCE) & (known != 0) & np.isfinite(known)
    if is_foreign.any():
        warnings.warn(
            f"s holds values that are no points of {constellation_name(num_bits_per_symbol)} with "
            f"unit mean energy, such as {known[is_foreign][0]:.3g}. Give the precoder, the "
            "receiver and the demapper the num_bits_per_symbol of the mapper, and scale the "
            "symbols as Sionna does",
            stacklevel=2,
        )


def mark(
    tensor: tf.Tensor, layer: keras.layers.Layer, source: object = None, ends_in_users: bool = False
) -> tf.Tensor:
    """Note on `tensor` what `layer` is set for. Noisy values alone would not tell the next one.

    `source` is the precoder, or a tensor that it has marked.
    """
    origin = getattr(source, "_vp_mark", _UNKNOWN)
    if isinstance(source, keras.layers.Layer) and hasattr(source, "_perturbs"):
        origin = origin._replace(perturbs=source._perturbs, receiver=source.receiver)
    with contextlib.suppress(AttributeError):
        tensor._vp_mark = _Mark(
            layer.num_bits_per_symbol, layer.modulo, origin.perturbs, origin.receiver, ends_in_users
        )
    return tensor


def ends_in_users(z: object) -> bool:
    """Return whether z comes straight from a receiver whose last axis is the users."""
    return getattr(z, "_vp_mark", _UNKNOWN).ends_in_users


def warn_of_mismatch(tensor: object, layer: keras.layers.Layer) -> None:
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


def warn_of_needless_modulo(gamma: object, layer: keras.layers.Layer) -> None:
    """Warn if the receiver `layer` takes the modulo although the precoder of `gamma` needs none."""
    source = getattr(gamma, "_vp_mark", None)
    if layer.modulo and source and not source.modulo:
        warnings.warn(_SHAPED_NEEDS if source.perturbs else _LINEAR_NEEDS, stacklevel=2)


def warn_of_wrong_demapper(z: object, is_shaped: bool, modulo: bool) -> None:
    """Warn if z comes straight from a receiver, and a demapper of this kind does not suit it."""
    source, fault = getattr(z, "_vp_mark", _UNKNOWN), None
    if is_shaped and source.receiver == "classic":
        fault = (
            "ShapedDemapper needs an unbiased z, but the precoder has the classic receiver; give "
            'it receiver="shaped", or use ModuloDemapper'
        )
    elif is_shaped and source.modulo:
        fault = "ShapedDemapper needs z before the modulo; build the receiver with modulo=False"
    elif not is_shaped and source.receiver == "shaped" and (source.perturbs or modulo):
        fault = _SHAPED_NEEDS if source.perturbs else _LINEAR_NEEDS
    if fault:
        warnings.warn(fault, stacklevel=2)
