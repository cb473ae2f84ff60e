"""A smooth function that has no closed form, for use in a graph."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.interpolate import CubicSpline

from vp_sionna.backend.forms import integer_type

_STEPS = 2**13


class Table(NamedTuple):
    """Straight lines between evenly spaced values, and level beyond them. A NaN stays a NaN."""

    start: float
    step: float
    values: np.ndarray

    @classmethod
    def through(cls, x: np.ndarray, y: np.ndarray) -> "Table":
        """Make a table through points whose `x` rises, however they are spaced."""
        places, step = np.linspace(x[0], x[-1], _STEPS + 1, retstep=True)
        return cls(float(x[0]), float(step), CubicSpline(x, y)(places))

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        is_known, values = ~tf.math.is_nan(x), tf.constant(self.values, x.dtype)
        place = tf.clip_by_value((tf.where(is_known, x, 0) - self.start) / self.step, 0, _STEPS)
        index = tf.minimum(tf.cast(place, integer_type()), _STEPS - 1)
        low, high = tf.gather(values, index), tf.gather(values, index + 1)
        return tf.where(is_known, low + (high - low) * (place - tf.cast(index, x.dtype)), x)
