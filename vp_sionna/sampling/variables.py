"""The variables of a user's model: its weights, its random generators and our counters."""

import functools
import inspect
from typing import Any

import keras
import tensorflow as tf

_MAX_DEPTH = 8
_LIBRARIES = ("tensorflow", "keras", "numpy", "scipy", "builtins")


def is_generator(variable: Any) -> bool:
    """Whether it is the state of a random generator of TensorFlow's or Keras's."""
    return _is_named(variable, "StateVar") or _is_named(variable, "seed_generator_state")


def is_counter(variable: Any) -> bool:
    """Whether it is a sphere encoder's count of truncated searches."""
    return _is_named(variable, "num_truncated")


def reachable_variables(model: Any) -> list[tf.Variable]:
    """Those that a model holds or closes over, for one that cannot be traced to find them."""
    seen: dict[int, Any] = {}
    found, layer = [], [model]
    for _ in range(_MAX_DEPTH):
        layer = [seen.setdefault(id(item), item) for item in layer if id(item) not in seen]
        found += [item for item in layer if isinstance(item, tf.Variable)]
        layer = [part for item in layer for part in _parts(item)]
    return found


def _parts(item: Any) -> list[Any]:
    if isinstance(item, keras.Variable):
        return [item.value]
    if isinstance(item, keras.layers.Layer):
        return [*item.variables, *(v for k, v in vars(item).items() if k[0] != "_")]
    if isinstance(item, keras.random.SeedGenerator | tf.random.Generator):
        return [item.state]
    if isinstance(item, list | tuple | dict):
        return list(item.values() if isinstance(item, dict) else item)
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if inspect.ismethod(item):
        return [item.__self__, item.__func__]
    if inspect.isfunction(item) and not str(item.__module__).startswith(_LIBRARIES):
        closure = inspect.getclosurevars(item)
        return [*closure.nonlocals.values(), *closure.globals.values(), item.__defaults__]
    is_own = not (inspect.isclass(item) or type(item).__module__.startswith(_LIBRARIES))
    return list(getattr(item, "__dict__", {}).values()) if is_own else []


def _is_named(variable: Any, name: str) -> bool:
    return isinstance(variable, tf.Variable) and name in variable.name
