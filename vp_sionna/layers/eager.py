"""Makes repeated eager calls of the built-in precoders run as a traced graph."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from vp_sionna.spec import names

_MAX_GRAPHS = 32
# Tracing costs about ten eager calls, so a few small ones are left alone.
_CALLS_BEFORE_TRACING, _LARGE_CALL_SYMBOLS = 10, 1000
_graphs: collections.OrderedDict[Any, Any] = collections.OrderedDict()
# TensorFlow turns a large graph's sums into temporary variables, which concurrent calls share.
graph_turn = threading.RLock()


def traced_when_eager(*num_trailing: int) -> Callable:
    """For a precoder's method on tensors, each with that many trailing axes of fixed size.

    Leading axes are traced with unknown sizes, so one graph serves every batch. A user's subclass
    runs as it is written.
    """

    def decorate(method: Callable) -> Callable:
        @functools.wraps(method)
        def call(precoder: Any, *tensors: Any, **constants: Any) -> Any:
            is_eager = tf.executing_eagerly() and not tf.config.functions_run_eagerly()
            if not (is_eager and names.is_built_in(precoder)):
                return method(precoder, *tensors, **constants)
            signature = tuple(_spec(x, trailing) for x, trailing in zip(tensors, num_trailing))
            key = (
                method,
                names.definition(precoder),
                signature,
                tensors[0].device,
                *constants.items(),
            )
            with graph_turn:
                graph, num_calls = _graphs.pop(key, (None, 0))
                is_large = tensors[0].shape.num_elements() >= _LARGE_CALL_SYMBOLS
                if graph is None and (is_large or num_calls >= _CALLS_BEFORE_TRACING):
                    function = tf.function(
                        lambda *inputs: method(precoder, *inputs, **constants), autograph=False
                    )
                    graph = function.get_concrete_function(*signature)
                _graphs[key] = graph, num_calls + 1
                if len(_graphs) > _MAX_GRAPHS:
                    _graphs.popitem(last=False)
                return graph(*tensors) if graph else method(precoder, *tensors, **constants)

        return call

    return decorate


def _spec(x: Any, num_trailing: int) -> tf.TensorSpec | None:
    """Axes of size 1 stay so, as they decide what is broadcast."""
    if x is None:
        return None
    shape = x.shape.as_list()
    leading = [1 if size == 1 else None for size in shape[:-num_trailing]]
    return tf.TensorSpec(leading + shape[-num_trailing:], x.dtype)
