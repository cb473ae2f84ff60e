"""Finds the variables and generators that a user's function or object holds."""

import functools
import inspect

import keras
import tensorflow as tf

_MAX_DEPTH = 8
_LIBRARIES = ("tensorflow", "keras", "numpy", "scipy", "builtins")
_KEPT = keras.layers.Layer, tf.random.Generator


def reachable(code: object) -> list[object]:
    """Return all that a user's function or object holds or closes over."""
    seen: dict[int, object] = {}
    layer = [code]
    for _ in range(_MAX_DEPTH):
        layer = [seen.setdefault(id(item), item) for item in layer if id(item) not in seen]
        layer = [part for item in layer for part in _parts(item)]
    return list(seen.values())


def reachable_variables(code: object) -> list[tf.Variable]:
    """Return the variables of code that no graph lists."""
    return [item for item in reachable(code) if isinstance(item, tf.Variable)]


def _parts(item: object) -> list[object]:
    if isinstance(item, keras.Variable):
        return [item.value]
    if isinstance(item, keras.layers.Layer):
        # Most private attributes are Keras's own.
        kept = [v for k, v in vars(item).items() if k[0] != "_" or isinstance(v, _KEPT)]
        return [*item.variables, *kept]
    if isinstance(item, keras.random.SeedGenerator | tf.random.Generator):
        return [item.state]
    if isinstance(item, list | tuple | dict):
        return list(item.values() if isinstance(item, dict) else item)
    if isinstance(item, tf.types.experimental.PolymorphicFunction):
        return [item.python_function]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if inspect.ismethod(item):
        return [item.__self__, item.__func__]
    if inspect.isfunction(item) and not str(item.__module__).startswith(_LIBRARIES):
        closure = inspect.getclosurevars(item)
        return [*closure.nonlocals.values(), *closure.globals.values(), item.__defaults__]
    is_own = not (inspect.isclass(item) or type(item).__module__.startswith(_LIBRARIES))
    return list(getattr(item, "__dict__", {}).values()) if is_own else []
