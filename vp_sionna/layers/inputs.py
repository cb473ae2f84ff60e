"""Checks of the tensors that layers are called with."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.lattice.complexity import factor_values
from vp_sionna.precoding.options import Options
from vp_sionna.spec import checks
from vp_sionna.spec.options import check_receiver

Shape = tuple[int | None, ...]
TensorLike: TypeAlias = tf.Tensor | keras.KerasTensor | np.ndarray | Sequence | complex
# A larger tensor is checked where it lies, which may be a GPU.
_MOST_COPIED_ENTRIES = 128


def complex_input(name: str, value: TensorLike, axes: tuple[str, ...]) -> tf.Tensor:
    """Return `value` as a complex tensor whose last `axes` have known sizes."""
    if not isinstance(value, keras.KerasTensor):
        value = tf.convert_to_tensor(value if tf.is_tensor(value) else np.asarray(value))
    dtype = tf.as_dtype(value.dtype)
    if not dtype.is_complex:
        raise TypeError(
            f"{name} must be complex, got {dtype.name}; map bits to QAM symbols first, "
            "or convert real values with tf.complex"
        )
    shape = tf.TensorShape(value.shape)
    if shape.rank is None or shape.rank < len(axes) or None in shape[shape.rank - len(axes) :]:
        raise ValueError(
            f"{name} must have shape [..., {', '.join(axes)}] with known last sizes, got {shape}"
        )
    return value


def refuse_keras_tensors(*inputs: object) -> None:
    """Raise if `precode` is given the symbolic tensors of a functional model."""
    if any(isinstance(value, keras.KerasTensor) for value in inputs):
        raise ValueError(
            "precode cannot take the Keras tensors of a functional model; call the layer, as in "
            "x, gamma, interference, power = precoder(s, h, no, return_interference=True, "
            "return_power=True)"
        )


def variance_input(
    name: str, value: TensorLike, dtype: tf.DType, *, allow_nan: bool = False
) -> tf.Tensor:
    """Return `value` as a real tensor. A bad entry raises if it is known now, or becomes NaN."""
    value, known = real_input(name, value, "variance")
    if known is None:
        return _nan_unless(tf.cast(value, dtype), value >= 0)
    bad = known < 0 if allow_nan else (known < 0) | ~np.isfinite(known)
    if bad.any():
        fix = "pass a linear value"
        if "no" in name:
            fix = "for an SNR in dB, pass no = 10 ** (-snr_db / 10)"
        raise ValueError(
            f"{name} must be a finite variance >= 0, got {known[bad].flat[0]:g}; {fix}"
        )
    limits = np.finfo(dtype.as_numpy_dtype)
    lost = np.isfinite(known) & (known > 0) & ((known < limits.tiny) | (known > limits.max))
    if lost.any() and not allow_nan:
        raise ValueError(
            f'{name} = {known[lost].flat[0]:g} does not fit {dtype.name}; use precision="double", '
            "or scale the channel and the noise together"
        )
    value = tf.cast(value, dtype)
    return _nan_unless(value, True) if np.isinf(known).any() else value


def user_gains(
    options: Options, value: TensorLike | None, dtype: tf.DType
) -> tuple[tf.Tensor | None, bool]:
    """Return a call's gains as a tensor, and whether they or the option's may hold a 0."""
    may_leave_out = checks.has_zero(options.user_gains)
    if value is None:
        return None, may_leave_out
    gains, known = real_input("user_gains", value, "gain")
    if known is not None and (bad := ~(np.isfinite(known) & (known >= 0))).any():
        raise ValueError(
            f"user_gains must be finite amplitudes, got {known[bad].flat[0]:g}; for a gain in dB "
            "pass 10 ** (gain_db / 20), and 0 for a user who is not scheduled"
        )
    may_leave_out |= known is None or not np.all(known)
    return _nan_unless(tf.cast(gains, dtype), gains >= 0), may_leave_out


def real_input(name: str, value: TensorLike, meaning: str) -> tuple[tf.Tensor, np.ndarray | None]:
    """Return `value` as a tensor of its own real type, and its entries if they are known now.

    Of a large eager tensor, only the `_extremes` are returned.
    """
    if not any(map(tf.is_tensor, tf.nest.flatten(value))):
        value = np.asarray(value)
        if value.dtype.kind not in "iufc":
            raise TypeError(f"{name} must be a real {meaning}, got {value.tolist()!r}")
    value = tf.convert_to_tensor(value)
    if not (value.dtype.is_floating or value.dtype.is_integer):
        raise TypeError(f"{name} must be a real {meaning}, got {value.dtype.name}")
    if tf.executing_eagerly() and value.shape.num_elements() > _MOST_COPIED_ENTRIES:
        return value, _extremes(value)
    known = tf.get_static_value(value)
    return value, None if known is None else np.asarray(known)


def _extremes(value: tf.Tensor) -> np.ndarray:
    """Return the least and the largest entry, those of the finite positive ones, and any NaN.

    If an entry is negative, zero, infinite or out of a type's range, then so is one of these.
    """
    value = tf.stop_gradient(value if value.dtype.is_floating else tf.cast(value, tf.float64))
    infinity, is_nan = tf.constant(np.inf, value.dtype), tf.math.is_nan(value)
    is_ordinary = (value > 0) & (value < infinity)
    found = [
        tf.reduce_min(tf.where(is_nan, infinity, value)),
        tf.reduce_max(tf.where(is_nan, -infinity, value)),
        tf.reduce_min(tf.where(is_ordinary, value, infinity)),
        tf.reduce_max(tf.where(is_ordinary, value, -infinity)),
        tf.cast(tf.reduce_any(is_nan), value.dtype),
    ]
    least, largest, least_positive, largest_finite, has_nan = tf.stack(found).numpy().tolist()
    extremes = []
    if least <= largest:
        extremes += [least, largest]
    if least_positive <= largest_finite:
        extremes += [least_positive, largest_finite]
    if has_nan:
        extremes.append(np.nan)
    return np.array(extremes)


def static_shape(value: TensorLike) -> Shape:
    """Return the shape of a tensor, symbolic or not, or of a Python number or list."""
    if isinstance(value, list | tuple) and value:
        return len(value), *static_shape(value[0])
    return tuple(value.shape) if hasattr(value, "shape") else np.shape(value)


def leading_of_per_user(name: str, value: TensorLike, num_users: int) -> Shape:
    """Return the leading axes of `value` [..., U]."""
    shape = static_shape(value)
    if shape[-1:] != (num_users,):
        raise ValueError(
            f"{name} has shape {list(shape)}, but there are {num_users} users; give it one value "
            "per user on its last axis"
        )
    return shape[:-1]


def noise_axes(
    no: TensorLike | None, user_no: TensorLike | None, num_users: int
) -> dict[str, Shape]:
    """Return the leading axes of whichever noise variance is given, by its name."""
    if user_no is None:
        return {"no": static_shape(no)}
    if no is not None:
        raise ValueError("pass no for all users or user_no for each, not both")
    return {"user_no": leading_of_per_user("user_no", user_no, num_users)}


def user_noise(no: TensorLike | None, user_no: TensorLike | None, dtype: tf.DType) -> tf.Tensor:
    """Return whichever noise variance is given, as [..., 1] or [..., U]."""
    if user_no is None:
        return tf.expand_dims(variance_input("no", no, dtype), -1)
    return variance_input("user_no", user_no, dtype)


def symbols_and_channel(symbols: TensorLike, channel: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
    """Return s [..., U] and h [..., U, M] as tensors, if they belong to one link."""
    s, h = complex_input("s", symbols, ("U",)), complex_input("h", channel, ("U", "M"))
    if s.shape[-1] != h.shape[-2]:
        hint = "; h looks transposed" if s.shape[-1] == h.shape[-1] else ""
        raise ValueError(
            f"s {list(s.shape)} has {s.shape[-1]} users but h {list(h.shape)} has "
            f"{h.shape[-2]}; pass s as [..., U] and h as [..., U, M]{hint}"
        )
    checks.link_size(*h.shape[-2:])
    return s, h


def leading_axes(
    options: Options,
    s: tf.Tensor,
    h: tf.Tensor,
    no: TensorLike | None,
    user_no: TensorLike | None,
    user_gains: TensorLike | None,
) -> Shape:
    """Return the leading axes that a precoder's inputs broadcast to, if they suit its options."""
    num_users = s.shape[-1]
    others = noise_axes(no, user_no, num_users)
    if user_gains is not None:
        others["user_gains"] = leading_of_per_user("user_gains", user_gains, num_users)
    shapes = {"s": tuple(s.shape[:-1]), "h": tuple(h.shape[:-2]), **others}
    leading = broadcast_leading(shapes, variances=tuple(others))
    if options.normalization == "block" and not leading:
        raise ValueError(
            'normalization="block" averages over the last leading axis, and there is '
            "none; pass s as [..., F, U]"
        )
    length = leading[-1] if leading else None
    check_receiver(options.receiver, options.normalization, "the last leading axis", length)
    return leading


def check_memory(
    values_per_vector: int, vectors: Shape, channels: Shape, num_users: int, num_antennas: int
) -> None:
    """Raise if a call with these axes of vectors and of channels would hold too many values."""
    num_vectors = math.prod(size or 1 for size in vectors)
    num_channels = math.prod(size or 1 for size in channels)
    needed = num_vectors * values_per_vector + num_channels * factor_values(num_users, num_antennas)
    if needed > checks.MAX_WORKING_VALUES:
        raise ValueError(
            f"{num_vectors} vectors need {needed} working values, over the limit of "
            f"{checks.MAX_WORKING_VALUES}; use a smaller batch or a narrower search"
        )


def broadcast_leading(shapes: dict[str, Shape], variances: tuple[str, ...]) -> Shape:
    """Return the common shape of the named leading axes.

    Sionna aligns a short `no` with the first axes in some blocks and the last in others, so the
    `variances` must be single values or have every axis.
    """
    rank = max(map(len, shapes.values()))
    for name in variances:
        if len(shapes[name]) < rank and set(shapes[name]) - {1}:
            raise ValueError(
                f"{name} has shape {list(shapes[name])}, but there are {rank} leading axes; pass "
                f"a scalar or give it all {rank}, such as {name}[:, None]"
            )
    try:
        common = tf.TensorShape([])
        for shape in shapes.values():
            common = tf.broadcast_static_shape(common, tf.TensorShape(shape))
    except ValueError:
        found = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(
            f"the leading axes do not broadcast: {found}; give each the same size or size 1"
        ) from None
    _warn_of_shifted_batch(shapes, tuple(common))
    return tuple(common)


def _warn_of_shifted_batch(shapes: dict[str, Shape], common: Shape) -> None:
    """Two inputs that begin with the same batch but differ in rank meet on the wrong axes."""
    batched = {name: shape for name, shape in shapes.items() if shape and shape[0] != 1}
    for (short, own), (long, other) in itertools.permutations(batched.items(), 2):
        if len(own) < len(other) and own[0] == other[0]:
            warnings.warn(
                f"the leading axes of {short} {list(own)} and of {long} {list(other)} begin alike, "
                f"but broadcasting aligns their ends and gives {list(common)}. If the first axis "
                "is the batch of both, give them the same number of leading axes, as with "
                f"keras.Input(()) for no; if that result is meant, pass {short}[None]",
                stacklevel=2,
            )
            return


def _nan_unless(value: tf.Tensor, is_valid: tf.Tensor | bool) -> tf.Tensor:
    return tf.where((value < np.inf) & is_valid, value, tf.constant(np.nan, value.dtype))
