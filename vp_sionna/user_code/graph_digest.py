"""Reads the traced graph of a user's precoder or model: what it does, and whether it changed."""

import functools
import graphlib
import hashlib
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
import tensorflow as tf

import vp_sionna
from vp_sionna.backend import numpy_behavior
from vp_sionna.backend.graphs import Graph

AttrValue: TypeAlias = tf.compat.v1.AttrValue
NodeDef: TypeAlias = tf.compat.v1.NodeDef

# These hold counters that depend on what else the process has built.
_UNSTABLE_ATTRIBUTES = {"shared_name", "container", "debug_name", "token", "seed", "seed2"}


def digest_of(step: Graph, run: Callable[[], object], form: str = "") -> str:
    """Return a digest of a traced `step` and its weights. `run` calls it once.

    Its stamp names the versions and the rules that traced it, and any `form` for XLA. Others may
    build the same work from other operations.
    """
    # An integer is mostly a counter or a generator's state, and so is whatever a call changes.
    variables = [variable for variable in step.variables if not variable.dtype.is_integer]
    before = [np.asarray(variable).tobytes() for variable in variables]
    run()
    weights = [x for x, variable in zip(before, variables) if x == np.asarray(variable).tobytes()]
    stamp = f"{vp_sionna.__version__}+tf{tf.__version__}"
    if numpy_behavior.is_enabled():
        stamp += "+numpy"
    if form:
        stamp += f"+{form}"
    return f"{_hash([operations_digest(step), *sorted(weights)]).hex()[:16]}@{stamp}"


def variables_in_order(step: Graph) -> list[tf.Variable]:
    """Return its variables in the order of their first use. `step.variables` has no fixed one."""
    places = {id(handle): place for place, handle in enumerate(step.captured_inputs)}
    return sorted(step.variables, key=lambda variable: places.get(id(variable.handle), -1))


def operations_digest(step: Graph) -> bytes:
    """Return a digest of the operations and the constants of a traced `step`."""
    constants = [np.asarray(x).tobytes() for x in step.captured_inputs if x.dtype != tf.resource]
    return _hash([_graph_digest(step.graph.as_graph_def()), *constants])


def draws_globally(step: Graph) -> bool:
    """Return whether a traced `step` draws from `tf.random`, whose state cannot be set."""
    starts = "Random", "TruncatedNormal", "ParameterizedTruncatedNormal", "Multinomial"
    return uses_op(step, starts)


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


def _graph_digest(graph: tf.compat.v1.GraphDef) -> bytes:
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
