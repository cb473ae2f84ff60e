"""Traced functions, kept so that each is traced and compiled once."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any

import tensorflow as tf

_MAX_STEPS = 256


class StepCache:
    """Holds the most recently used steps. It is safe to share between threads."""

    def __init__(self) -> None:
        self.steps: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def run(self, key: Hashable, function: Callable, xla: bool, *arguments: Any) -> Any:
        """Call `function`. One `key` must stand for one function, mode and set of shapes."""
        tensors = tf.nest.flatten(arguments)
        with self._lock:
            if key not in self.steps:
                self.steps[key] = _trace(function, xla, arguments)
                if len(self.steps) > _MAX_STEPS:
                    self.steps.popitem(last=False)
            self.steps.move_to_end(key)
            step = self.steps[key]
        return step(*tensors)


def _trace(function: Callable, xla: bool, arguments: tuple) -> Any:
    specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, arguments)

    # TensorFlow binds flat arguments much faster than nested ones.
    def step(*tensors: tf.Tensor) -> Any:
        return function(*tf.nest.pack_sequence_as(specs, tensors))

    traced = tf.function(step, jit_compile=xla, autograph=False)
    return traced.get_concrete_function(*tf.nest.flatten(specs))
