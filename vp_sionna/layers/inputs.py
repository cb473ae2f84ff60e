"""Checks of the tensors that layers are called with."""

import itertools
import warnings
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.spec import checks, options

Shape = tuple[int | None, ...]
# A larger tensor is checked where it lies, which may be a GPU.
_MOST_COPIED_ENTRIES = 128


def complex_input(name: str, value: Any, axes: tuple[str, ...]) -> Any:
    """`value` as a complex tensor whose last `axes` have known sizes."""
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


def variance_input(name: str, value: Any, dtype: tf.DType, *, allow_nan: bool = False) -> tf.Tensor:
    """`value` as a real tensor. A bad entry raises if it is known now, and else becomes NaN."""
    value, known = real_input(name, value, "variance")
    if known is None:
        return _nan_unless(tf.cast(value, dtype), value >= 0)
    bad = known < 0 if allow_nan else (known < 0) | ~np.isfinite(known)
    if bad.any():
        mend = (
            "for an SNR in dB, pass no = 10 ** (-snr_db / 10)"
            if "no" in name
            else "pass a linear value"
        )
        raise ValueError(
            f"{name} must be a finite variance >= 0, got {known[bad].flat[0]:g}; {mend}"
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


def gain_input(name: str, value: Any, dtype: tf.DType) -> tf.Tensor:
    """The same for amplitudes."""
    value, known = real_input(name, value, "gain")
    if known is not None and (bad := ~(np.isfinite(known) & (known >= 0))).any():
        raise ValueError(
            f"{name} must be finite amplitudes, got {known[bad].flat[0]:g}; for a gain in dB pass "
            "10 ** (gain_db / 20), and 0 for a user who is not scheduled"
        )
    return _nan_unless(tf.cast(value, dtype), value >= 0)


def may_leave_out(precoder: Any, user_gains: Any) -> bool:
    """Whether its own gains or a call's can have a zero, which takes a costlier factorisation."""
    known = 1 if user_gains is None else real_input("user_gains", user_gains, "gain")[1]
    return known is None or not np.all(known) or checks.has_zero(precoder.user_gains)


def real_input(name: str, value: Any, meaning: str) -> tuple[tf.Tensor, np.ndarray | None]:
    """`value` as a tensor of its own real type, and its entries if they are known now.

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
    """The least and the largest entry of `value`, those of its finite positive ones, and any NaN.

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


def static_shape(value: Any) -> Shape:
    """The shape of a tensor, symbolic or not, or of a Python number or list."""
    if isinstance(value, list | tuple) and value:
        return len(value), *static_shape(value[0])
    return tuple(value.shape) if hasattr(value, "shape") else np.shape(value)


def leading_of_per_user(name: str, value: Any, num_users: int) -> Shape:
    """The leading axes of `value` [..., U]."""
    shape = static_shape(value)
    if shape[-1:] != (num_users,):
        raise ValueError(
            f"{name} has shape {list(shape)}, but there are {num_users} users; give it one value "
            "per user on its last axis"
        )
    return shape[:-1]


def noise_axes(no: Any, user_no: Any, num_users: int) -> dict[str, Shape]:
    """The leading axes of whichever noise variance is given, by its name."""
    if user_no is None:
        return {"no": static_shape(no)}
    if no is not None:
        raise ValueError("pass no for all users or user_no for each, not both")
    return {"user_no": leading_of_per_user("user_no", user_no, num_users)}


def user_noise(no: Any, user_no: Any, dtype: tf.DType) -> tf.Tensor:
    """Whichever noise variance is given, as [..., 1] or [..., U]."""
    if user_no is None:
        return tf.expand_dims(variance_input("no", no, dtype), -1)
    return variance_input("user_no", user_no, dtype)


def precoder_inputs(
    precoder: Any, s: Any, h: Any, no: Any, user_no: Any, user_gains: Any
) -> tuple[Any, Any, Shape]:
    """s and h as tensors, and the leading axes of all inputs, if they suit `precoder`."""
    s, h = complex_input("s", s, ("U",)), complex_input("h", h, ("U", "M"))
    if s.shape[-1] != h.shape[-2]:
        hint = "; h looks transposed" if s.shape[-1] == h.shape[-1] else ""
        raise ValueError(
            f"s {list(s.shape)} has {s.shape[-1]} users but h {list(h.shape)} has "
            f"{h.shape[-2]}; pass s as [..., U] and h as [..., U, M]{hint}"
        )
    num_users, _ = checks.link_size(*h.shape[-2:])
    precoder.check_users(num_users)
    others = noise_axes(no, user_no, num_users)
    if user_gains is not None:
        others["user_gains"] = leading_of_per_user("user_gains", user_gains, num_users)
    shapes = {"s": tuple(s.shape[:-1]), "h": tuple(h.shape[:-2]), **others}
    leading = broadcast_leading(shapes, variances=tuple(others))
    if precoder.normalization == "block" and not leading:
        raise ValueError(
            'normalization="block" averages over the last leading axis, and there is '
            "none; pass s as [..., F, U]"
        )
    length = leading[-1] if leading else None
    options.check_receiver(
        precoder.receiver, precoder.normalization, "the last leading axis", length
    )
    return s, h, leading


def broadcast_leading(shapes: dict[str, Shape], variances: tuple[str, ...]) -> Shape:
    """The common shape of the named leading axes.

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


def _nan_unless(value: tf.Tensor, is_valid: Any) -> tf.Tensor:
    return tf.where((value < np.inf) & is_valid, value, tf.constant(np.nan, value.dtype))
