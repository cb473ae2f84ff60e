"""Traced functions, kept so that each is traced and compiled once."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from typing import Any

import tensorflow as tf

_MAX_STEPS = 256


class StepCache:
    """Holds the most recently used steps. It is safe to share between threads."""

    def __init__(self) -> None:
        self.steps: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def run(
        self,
        key: Hashable,
        function: Callable,
        xla: bool,
        *arguments: Any,
        compiler: Executor | None = None,
        shapes: list[tuple] | None = None,
    ) -> Any:
        """Call `function`. One `key` must stand for one function, mode and set of shapes.

        With a `compiler`, a new step makes its first call there and zeros are returned at once,
        so that the next step can be traced meanwhile. `shapes` replace those of the arguments.
        """
        tensors = [x for x in tf.nest.flatten(arguments) if x is not None]
        with self._lock:
            if key not in self.steps:
                self.steps[key] = _trace(function, xla, arguments, shapes)
                if compiler is not None:
                    compiler.submit(_call_on, tensors[0].device, self.steps[key], tensors)
                if len(self.steps) > _MAX_STEPS:
                    self.steps.popitem(last=False)
            self.steps.move_to_end(key)
            step = self.steps[key]
        if compiler is None:
            return step(*tensors)
        return tf.nest.map_structure(_zeros_for, step.structured_outputs)


shared_steps = StepCache()  # A script's later sweeps need not compile again.


def with_free_axes(function: Callable, *free_axes: tuple[int, ...]) -> Callable:
    """`function` as a graph, without XLA, that serves any size on each argument's `free_axes`."""

    def call(*tensors: tf.Tensor, **constants: Any) -> Any:
        shapes = tuple(
            (tuple(None if axis in free else size for axis, size in enumerate(x.shape)), x.dtype)
            for x, free in zip(tensors, free_axes, strict=True)
        )
        key = function, shapes, *constants.items()
        step = functools.partial(function, **constants)
        return shared_steps.run(key, step, False, *tensors, shapes=[shape for shape, _ in shapes])

    return call


def _trace(function: Callable, xla: bool, arguments: tuple, shapes: list[tuple] | None) -> Any:
    specs = [x if x is None else tf.TensorSpec.from_tensor(x) for x in tf.nest.flatten(arguments)]
    if shapes is not None:
        specs = [tf.TensorSpec(shape, x.dtype) for shape, x in zip(shapes, arguments)]
    structure = tf.nest.pack_sequence_as(arguments, specs)

    # TensorFlow binds flat arguments much faster than nested ones.
    def step(*tensors: tf.Tensor) -> Any:
        given = iter(tensors)
        flat = [None if spec is None else next(given) for spec in specs]
        return function(*tf.nest.pack_sequence_as(structure, flat))

    traced = tf.function(step, jit_compile=xla, autograph=False)
    return traced.get_concrete_function(*(spec for spec in specs if spec is not None))


def _call_on(device: str, step: Any, tensors: list[tf.Tensor]) -> None:
    with tf.device(device):
        step(*tensors)


def _zeros_for(output: Any) -> Any:
    return None if output is None else tf.zeros(output.shape, output.dtype)
