"""Checks of the tensors that layers are called with."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

Shape = tuple[int | None, ...]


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


def variance_input(name: str, value: Any, dtype: tf.DType, *, allow_nan: bool = False) -> tf.Tensor:
    """`value` as a real tensor. A bad entry raises if it is known now, and else becomes NaN."""
    value, known = real_input(name, value, "variance")
    if known is None:
        return _nan_unless(tf.cast(value, dtype), value >= 0)
    bad = known < 0 if allow_nan else (known < 0) | ~np.isfinite(known)
    if bad.any():
        raise ValueError(
            f"{name} must be a finite variance >= 0, got {known[bad].flat[0]:g}; "
            "for an SNR in dB, pass no = 10 ** (-snr_db / 10)"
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
    """The same for amplitudes, which must be above zero."""
    value, known = real_input(name, value, "gain")
    if known is not None and (bad := ~(np.isfinite(known) & (known > 0))).any():
        raise ValueError(
            f"{name} must be finite amplitudes above 0, got {known[bad].flat[0]:g}; for a gain in "
            "dB pass 10 ** (gain_db / 20), and leave out a user who gets nothing"
        )
    return _nan_unless(tf.cast(value, dtype), value > 0)


def real_input(name: str, value: Any, meaning: str) -> tuple[tf.Tensor, np.ndarray | None]:
    """`value` as a tensor of its own real type, and its entries if they are known now."""
    if not any(map(tf.is_tensor, tf.nest.flatten(value))):
        value = np.asarray(value)
        if value.dtype.kind not in "iufc":
            raise TypeError(f"{name} must be a real {meaning}, got {value.tolist()!r}")
    value = tf.convert_to_tensor(value)
    if not (value.dtype.is_floating or value.dtype.is_integer):
        raise TypeError(f"{name} must be a real {meaning}, got {value.dtype.name}")
    known = tf.get_static_value(value)
    return value, None if known is None else np.asarray(known)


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


def _nan_unless(value: tf.Tensor, is_valid: Any) -> tf.Tensor:
    return tf.where((value < np.inf) & is_valid, value, tf.constant(np.nan, value.dtype))
