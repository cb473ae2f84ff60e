"""Builds a subclass's weights and sublayers, however it is first used.

Keras builds a layer in its first call, and takes the inputs for real when it loads one. Our layers
are also used without a call, have complex inputs, and state their outputs without running.
"""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

_TENSORS = np.ndarray, np.generic, tf.Tensor, tf.Variable, keras.KerasTensor, keras.Variable


@dataclasses.dataclass(frozen=True)
class CallRecord:
    """The arguments of a call by name, without their data, in a form that a file can hold."""

    shapes: dict[str, list[int | None]]
    dtypes: dict[str, str]
    constants: dict[str, float | str | None]

    @classmethod
    def of(cls, arguments: Mapping[str, object]) -> Self:
        record = cls({}, {}, {})
        for name, value in arguments.items():
            if isinstance(value, list | tuple) and not has_tensors(value):
                value = np.asarray(value)
            if isinstance(value, _TENSORS) and tf.TensorShape(value.shape).rank is not None:
                record.shapes[name] = list(value.shape)
                record.dtypes[name] = getattr(value.dtype, "name", str(value.dtype))
            elif isinstance(value, int | float | str | None):
                record.constants[name] = value
        return record

    def symbolic_arguments(self) -> dict[str, object]:
        tensors = {name: keras.KerasTensor(x, self.dtypes[name]) for name, x in self.shapes.items()}
        return tensors | self.constants


class BuiltOnFirstUse(keras.layers.Layer):
    """A layer that counts as built from the start, unless a subclass gives it something to build.

    A Keras model would trace itself an extra time for a layer that is not built.
    """

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self._building_call: CallRecord | None = None
        self._is_wholly_built = False

    @property
    def built(self) -> bool:
        return self._is_marked_built or not (self._has_own_build or _has_unbuilt_sublayer(self))

    @built.setter
    def built(self, value: bool) -> None:
        self._is_marked_built = value

    def get_build_config(self) -> dict[str, Any] | None:
        if self._building_call is None:
            return super().get_build_config()
        return {"call": dataclasses.asdict(self._building_call)}

    def build_from_config(self, config: dict[str, Any] | None) -> None:
        if config and "call" in config:
            self._build_for(CallRecord(**config["call"]).symbolic_arguments())
        else:
            super().build_from_config(config)

    @property
    def _has_own_build(self) -> bool:
        return type(self).build is not keras.layers.Layer.build

    @tf.autograph.experimental.do_not_convert
    def _build_for(self, arguments: Mapping[str, object]) -> None:
        """Prepare for a call with these arguments. A call on data builds the sublayers itself."""
        if self._is_wholly_built:
            return
        if self._has_own_build and not self.built:
            self._run_build(CallRecord.of(arguments))
        self._is_marked_built = True  # TensorFlow would skip the setter, as `built` may be True.

        is_unfinished = _has_unbuilt_sublayer(self)
        has_state = self._has_own_build or bool(_sublayers(self))
        if is_unfinished or (has_state and self._building_call is None):
            self._building_call = CallRecord.of(arguments)
        self._is_wholly_built = not is_unfinished
        if is_unfinished and any(isinstance(x, keras.KerasTensor) for x in arguments.values()):
            self._trace_call(arguments)

    def _run_build(self, call: CallRecord) -> None:
        """By Keras's rule, a lone parameter gets the first shape, and `h_shape` that of `h`."""
        shapes = {f"{name}_shape": tuple(shape) for name, shape in call.shapes.items()}
        parameters = named_parameters(type(self).build)
        if len(parameters) == 1:
            self.build(next(iter(shapes.values()), None))
        else:
            self.build(**{name: shapes[name] for name in parameters if name in shapes})

    def _trace_call(self, arguments: Mapping[str, object]) -> None:
        (_, first), *others = arguments.items()
        with keras.name_scope(self.name):
            keras.Operation.compute_output_spec(self, first, **dict(others))


def named_parameters(method: object) -> list[str]:
    """Return the names of a method's parameters, without self, *args and **kwargs."""
    parameters = list(inspect.signature(method).parameters.values())[1:] if callable(method) else []
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def has_tensors(value: object) -> bool:
    """Return whether it is a list or tuple of tensors, as opposed to one of numbers."""
    return isinstance(value, list | tuple) and any(hasattr(item, "shape") for item in value)


def _has_unbuilt_sublayer(layer: keras.layers.Layer) -> bool:
    return not all(sublayer.built for sublayer in _sublayers(layer))


def _sublayers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """Return the layers that it holds at any depth, for which Keras has no public method."""
    found, seen, pending = [], {id(layer)}, list(vars(layer).values())
    while pending:
        item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, keras.layers.Layer):
            found.append(item)
            pending += vars(item).values()
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, list | tuple | set):
            pending += item
    return found
