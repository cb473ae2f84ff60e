"""Reads the traced graph of a user's precoder or model: what it does, and whether it changed."""

import functools
import graphlib
import hashlib
from collections.abc import Iterable

import numpy as np
import tensorflow as tf
from tensorflow.core.framework.attr_value_pb2 import AttrValue
from tensorflow.core.framework.graph_pb2 import GraphDef
from tensorflow.core.framework.node_def_pb2 import NodeDef

import vp_sionna
from vp_sionna.backend import numpy_behavior
from vp_sionna.backend.graphs import Graph
from vp_sionna.spec.names import Definition
from vp_sionna.user_code.variables import is_counter, is_generator

# These hold counters that depend on what else the process has built.
_UNSTABLE_ATTRIBUTES = {"shared_name", "container", "debug_name", "token", "seed", "seed2"}


def digest_of(step: Graph | None, variables: Iterable[tf.Variable]) -> str:
    """Return a digest of a traced `step`, if any, and the weights among `variables`.

    Its stamp names the versions and the rules that traced it. Others may build the same work from
    other operations.
    """
    digest, values = hashlib.sha256(), list(variables)
    if step is not None:
        digest.update(_graph_digest(step.graph.as_graph_def()))
        values += [x for x in step.captured_inputs if x.dtype != tf.resource]
    for value in values:
        if not (is_generator(value) or is_counter(value)):
            digest.update(np.asarray(value).tobytes())
    stamp = f"{vp_sionna.__version__}+tf{tf.__version__}"
    if numpy_behavior.is_enabled():
        stamp += "+numpy"
    return f"{digest.hexdigest()[:16]}@{stamp}"


def is_incomparable(saved: str, current: str) -> bool:
    """Return whether two definitions differ only in digests that bear different stamps."""
    old, new = (Definition.read(text).digest for text in (saved, current))
    has_same_stem = saved.removesuffix(old) == current.removesuffix(new)
    return has_same_stem and "@" in new and old.partition("@")[2] != new.partition("@")[2]


def draws_globally(step: Graph) -> bool:
    """Return whether a traced `step` draws from `tf.random`, whose state cannot be set."""
    starts = "Random", "TruncatedNormal", "ParameterizedTruncatedNormal", "Multinomial"
    return uses_op(step, starts)


def draws_unseeded(step: Graph) -> bool:
    """Return whether a traced `step` draws from `tf.random` or from a generator with a state."""
    return draws_globally(step) or any(map(is_generator, step.variables))


def calls_python(step: Graph) -> bool:
    """Return whether a traced `step` calls Python, whose code no digest covers."""
    return uses_op(step, ("PyFunc", "EagerPyFunc"))


def reads_a_data_set(step: Graph) -> bool:
    """Return whether a traced `step` takes the next element of a `tf.data` iterator."""
    return uses_op(step, ("IteratorGetNext",))


def uses_op(step: Graph, starts: tuple[str, ...]) -> bool:
    """Return whether a traced `step` has an op whose name starts so."""
    return any(node.op.startswith(starts) for node in _nodes(step))


def has_seeded_ops(step: Graph) -> bool:
    """Return whether a traced `step` draws from `tf.random` with its own or the global seed."""
    seeds = [node.attr[name].i for node in _nodes(step) for name in node.attr if "seed" in name]
    return any(seeds)


def _nodes(step: Graph) -> list[NodeDef]:
    graph = step.graph.as_graph_def()
    return [*graph.node, *(node for body in graph.library.function for node in body.node_def)]


def _graph_digest(graph: GraphDef) -> bytes:
    """Each node is named by its op, attributes and inputs, so wiring counts and names do not."""
    functions = {function.signature.name: function for function in graph.library.function}

    @functools.cache
    def of_function(name: str) -> bytes:
        signature, results = functions[name].signature, functions[name].ret
        arguments = [argument.name for argument in signature.input_arg]
        outputs = [results[output.name] for output in signature.output_arg]
        return of_nodes(functions[name].node_def, arguments, outputs)

    def of_attribute(value: AttrValue) -> bytes:
        if called := [f.name for f in (value.func, *value.list.func) if f.name]:
            return b"".join(map(of_function, called))
        is_message = value.tensor.dtype == tf.string.as_datatype_enum
        return b"" if is_message else value.SerializeToString(deterministic=True)

    def of_nodes(nodes: Iterable[NodeDef], arguments: list[str], outputs: list[str]) -> bytes:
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
