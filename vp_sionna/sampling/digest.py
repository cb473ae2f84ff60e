"""Tells whether a user's own precoder or model is still the one that saved results came from."""

import functools
import graphlib
import hashlib
import inspect
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import vp_sionna
from vp_sionna.spec.names import Definition

# These hold counters that depend on what else the process has built.
_UNSTABLE_ATTRIBUTES = {"shared_name", "container", "debug_name", "token", "seed", "seed2"}
_MAX_DEPTH = 8
_LIBRARIES = ("tensorflow", "keras", "numpy", "scipy", "builtins")


def digest_of(step: Any, variables: Any) -> str:
    """A digest of a traced `step`, if any, and the weights among `variables`.

    It is stamped with the versions that traced it, as others may build the same work otherwise.
    """
    digest, values = hashlib.sha256(), list(variables)
    if step is not None:
        digest.update(_graph_digest(step.graph.as_graph_def()))
        values += [x for x in step.captured_inputs if x.dtype != tf.resource]
    for value in values:
        if not (is_generator(value) or is_counter(value)):
            digest.update(np.asarray(value).tobytes())
    return f"{digest.hexdigest()[:16]}@{vp_sionna.__version__}+tf{tf.__version__}"


def is_incomparable(saved: str, current: str) -> bool:
    """Whether two definitions differ only in digests that other versions made, or never made."""
    old, new = (Definition.read(text).digest for text in (saved, current))
    has_same_stem = saved.removesuffix(old) == current.removesuffix(new)
    return has_same_stem and "@" in new and old.partition("@")[2] != new.partition("@")[2]


def draws_globally(step: Any) -> bool:
    """Whether a traced `step` draws from `tf.random`, whose state cannot be set."""
    starts = "Random", "TruncatedNormal", "ParameterizedTruncatedNormal", "Multinomial"
    return uses_op(step, starts)


def reads_a_data_set(step: Any) -> bool:
    """Whether a traced `step` takes the next element of a `tf.data` iterator."""
    return uses_op(step, ("IteratorGetNext",))


def uses_op(step: Any, starts: tuple[str, ...]) -> bool:
    """Whether a traced `step` has an op whose name starts so."""
    return any(node.op.startswith(starts) for node in _nodes(step))


def has_seeded_ops(step: Any) -> bool:
    """Whether a traced `step` draws from `tf.random` with a seed, its own or the global one."""
    seeds = [node.attr[name].i for node in _nodes(step) for name in node.attr if "seed" in name]
    return any(seeds)


def _nodes(step: Any) -> list[Any]:
    graph = step.graph.as_graph_def()
    return [*graph.node, *(node for body in graph.library.function for node in body.node_def)]


def _graph_digest(graph: Any) -> bytes:
    """Each node is named by its op, attributes and inputs, so wiring counts and names do not."""
    functions = {function.signature.name: function for function in graph.library.function}

    @functools.cache
    def of_function(name: str) -> bytes:
        signature, results = functions[name].signature, functions[name].ret
        arguments = [argument.name for argument in signature.input_arg]
        outputs = [results[output.name] for output in signature.output_arg]
        return of_nodes(functions[name].node_def, arguments, outputs)

    def of_attribute(value: Any) -> bytes:
        if called := [f.name for f in (value.func, *value.list.func) if f.name]:
            return b"".join(map(of_function, called))
        is_message = value.tensor.dtype == tf.string.as_datatype_enum
        return b"" if is_message else value.SerializeToString(deterministic=True)

    def of_nodes(nodes: Any, arguments: list[str], outputs: list[str]) -> bytes:
        digests = {name: b"argument %d" % index for index, name in enumerate(arguments)}

        def of_edge(edge: str) -> bytes:
            name, _, port = edge.partition(":")
            return digests[name] + port.encode()

        by_name = {node.name: node for node in nodes if node.name not in digests}
        edges = {name: [e for e in n.input if e[0] != "^"] for name, n in by_name.items()}
        sources = {name: [edge.partition(":")[0] for edge in own] for name, own in edges.items()}
        for name in graphlib.TopologicalSorter(sources).static_order():
            if node := by_name.get(name):
                keys = sorted(k for k in node.attr if k[0] != "_" and k not in _UNSTABLE_ATTRIBUTES)
                parts = [node.op.encode(), *(of_attribute(node.attr[key]) for key in keys)]
                digests[name] = _hash(parts + [of_edge(edge) for edge in edges[name]])
        return _hash([*sorted(digests.values()), *map(of_edge, outputs)])

    return of_nodes(graph.node, [node.name for node in graph.node if node.op == "Placeholder"], [])


def _hash(parts: list[bytes]) -> bytes:
    return hashlib.sha256(b"|".join(parts)).digest()


def is_generator(variable: Any) -> bool:
    """Whether it is the state of a random generator of TensorFlow's or Keras's."""
    return _is_named(variable, "StateVar") or _is_named(variable, "seed_generator_state")


def is_counter(variable: Any) -> bool:
    """Whether it is a sphere encoder's count of truncated searches."""
    return _is_named(variable, "num_truncated")


def reachable(code: object) -> list[object]:
    """All that a user's function or object holds or closes over."""
    seen: dict[int, object] = {}
    layer = [code]
    for _ in range(_MAX_DEPTH):
        layer = [seen.setdefault(id(item), item) for item in layer if id(item) not in seen]
        layer = [part for item in layer for part in _parts(item)]
    return list(seen.values())


def reachable_variables(model: object) -> list[tf.Variable]:
    """The variables of a model that cannot be traced to find them."""
    return [item for item in reachable(model) if isinstance(item, tf.Variable)]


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
