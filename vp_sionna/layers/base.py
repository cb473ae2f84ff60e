"""The base of all layers: calling them as Sionna blocks are called, and checking tensors."""

import inspect
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna import checks

register = keras.saving.register_keras_serializable("vp_sionna")
# The code has no data-dependent Python control flow, and converting it would slow tracing down.
no_autograph = tf.autograph.experimental.do_not_convert


class LinkLayer(keras.layers.Layer):
    """A layer that takes Python numbers as arguments and never narrows its inputs unasked."""

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(autocast=False, **kwargs)
        self.precision = checks.option("precision", precision)
        self.built = True

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Keras accepts a value that is not a tensor by keyword only.
        names = list(inspect.signature(self.call).parameters)
        if len(args) > len(names):
            raise TypeError(
                f"{type(self).__name__} takes ({', '.join(names)}), got {len(args)} arguments"
            )
        first = [np.asarray(x) if isinstance(x, list | tuple) else x for x in args[:1]]
        return super().__call__(*first, **dict(zip(names[1:], args[1:])), **kwargs)

    def get_config(self) -> dict[str, Any]:
        """Every constructor argument, read from the attribute of its name."""
        config = {"name": self.name}
        for owner in type(self).__mro__[: type(self).__mro__.index(LinkLayer) + 1]:
            constructor = vars(owner).get("__init__", lambda self: None)
            for parameter in list(inspect.signature(constructor).parameters.values())[1:]:
                if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                    config[parameter.name] = getattr(self, parameter.name)
        return config

    def _dtypes(self, *inputs: Any) -> tuple[tf.DType, tf.DType]:
        """The (complex, real) types to compute in."""
        double = self.precision == "double" or (
            self.precision is None and any(tf.as_dtype(x.dtype) == tf.complex128 for x in inputs)
        )
        return (tf.complex128, tf.float64) if double else (tf.complex64, tf.float32)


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
    if not tf.is_tensor(value):
        value = np.asarray(value)
        if value.dtype.kind not in "iufc":
            raise TypeError(f"{name} must be a real variance, got {value.tolist()!r}")
    value = tf.convert_to_tensor(value)
    if value.dtype.is_complex:
        raise TypeError(f"{name} must be a real variance, got {value.dtype.name}")
    known = tf.get_static_value(value)
    if known is not None:
        known = np.asarray(known)
        bad = known < 0 if allow_nan else (known < 0) | ~np.isfinite(known)
        if bad.any():
            raise ValueError(
                f"{name} must be a finite variance >= 0, got {known[bad].flat[0]:g}; "
                "for an SNR in dB, pass no = 10 ** (-snr_db / 10)"
            )
    value = tf.cast(value, dtype)
    return tf.where((value >= 0) & (value < np.inf), value, tf.constant(np.nan, dtype))


def static_shape(value: Any) -> tuple[int | None, ...]:
    """The shape of a tensor, symbolic or not, or of a Python number or list."""
    return tuple(value.shape) if hasattr(value, "shape") else np.shape(value)


def scale(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    """Complex `x` times real `factor`."""
    return tf.complex(tf.math.real(x) * factor, tf.math.imag(x) * factor)
