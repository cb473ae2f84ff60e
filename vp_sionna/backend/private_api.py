"""The parts of TensorFlow that this package uses although they are not public.

Each is looked up when it is needed. If a version lacks one, work that can do without it goes on,
and any other raises an ImportError, as a substitute could change the counts.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import tensorflow as tf

_OPS = "tensorflow.python.framework.ops"
_PROMOTION, _SLICING = "_dtype_conversion_mode", "_numpy_style_slicing"
_TESTED_VERSION = "2.22"

with contextlib.suppress(KeyError):  # Raised if TensorFlow or another library has registered one.
    tf.RegisterGradient("XlaOptimizationBarrier")(lambda op, *gradients: list(gradients))


def is_in_xla_context() -> bool:
    """Return whether the graph that is being traced will be compiled."""
    owner, name = getattr(tf, "__internal__", None), "get_enclosing_xla_context"
    if not hasattr(owner, name):
        raise _missing(f"tf.__internal__.{name}", "to trace a graph")
    return getattr(owner, name)() is not None


def optimization_barrier(x: tf.Tensor) -> tf.Tensor:
    """Return `x`, which XLA then computes only once. Two copies might round differently."""
    owner, name = _module("tensorflow.compiler.tf2xla.ops.gen_xla_ops"), "xla_optimization_barrier"
    if not hasattr(owner, name):
        raise _missing(name, "to compile with XLA", 'use mode="graph" and no jit_compile')
    return getattr(owner, name)([x])[0]


def function_kept_whole(function: Callable) -> tf.types.experimental.PolymorphicFunction:
    """Return an uncompiled `tf.function` that is optimised once, and not within each caller."""
    traced = functools.partial(tf.function, function, jit_compile=False, autograph=False)
    try:
        return traced(experimental_attributes={"_noinline": True})
    except (TypeError, ValueError):  # The keyword or the attribute is unknown.
        return traced()


def replace_captures(
    graph: tf.types.experimental.ConcreteFunction, captures: Sequence[tf.Tensor]
) -> None:
    """Make `graph` use these tensors in place of those that it captured."""
    if not hasattr(graph, "set_external_captures"):
        raise _missing(
            "ConcreteFunction.set_external_captures",
            "to compile for another device than that of the variables",
            'make them on this device, or use mode="graph"',
        )
    graph.set_external_captures(captures)


class NumpyRules(NamedTuple):
    """The global switches of TensorFlow's NumPy behaviour, which it can only turn on."""

    promotion: object
    has_numpy_slicing: bool


def numpy_rules() -> NumpyRules | None:
    """Return the rules now in force, or None if they are the standard ones."""
    ops = _module(_OPS)
    if hasattr(ops, _PROMOTION) and hasattr(ops, _SLICING) and _off(ops) is not None:
        rules = NumpyRules(getattr(ops, _PROMOTION), getattr(ops, _SLICING))
        return None if rules == (_off(ops), False) else rules
    if hasattr(tf.Tensor, "astype"):  # NumPy behaviour also gives tensors NumPy's methods.
        raise _missing(
            f"{_PROMOTION}, {_SLICING} or PromoMode.OFF in {_OPS}",
            "to suspend NumPy behaviour",
            "do not call experimental_enable_numpy_behavior",
        )
    return None


def set_numpy_rules(rules: NumpyRules | None) -> None:
    """Put in force what `numpy_rules` has returned."""
    ops = _module(_OPS)
    for name, value in zip((_PROMOTION, _SLICING), rules or (_off(ops), False)):
        setattr(ops, name, value)


def _off(ops: ModuleType | None) -> object:
    return getattr(getattr(ops, "PromoMode", None), "OFF", None)


def _module(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _missing(name: str, purpose: str, way_around: str = "") -> ImportError:
    fix = f'run: pip install "tensorflow=={_TESTED_VERSION}.*"'
    if way_around:
        fix = f"{way_around}, or {fix}"
    return ImportError(
        f"TensorFlow {tf.__version__} lacks {name}, which vp_sionna needs {purpose}; {fix}"
    )
