"""Lets a compiled graph run on another device than the one that holds its variables."""

import contextlib
from collections.abc import Iterator

import tensorflow as tf

from vp_sionna.backend.private_api import replace_captures


class VariableCopies:
    """Copies, on the current device, of those variables of a graph that live elsewhere.

    XLA reaches only the variables of its own device, and a variable stays where it was made.
    Sionna's generator, for one, is made once for the whole process.
    """

    def __init__(self) -> None:
        self._pairs: list[tuple[tf.Variable, tf.Variable]] = []

    def give_to(self, graph: tf.types.experimental.ConcreteFunction) -> None:
        """Make `graph` use copies in place of the variables that it could not reach."""
        handles = {}
        for original in graph.variables:
            value = tf.identity(original)
            if value.device != original.device:
                copy = tf.Variable(value, trainable=False)
                self._pairs.append((original, copy))
                handles[id(original.handle)] = copy.handle
        if handles:
            replace_captures(graph, [handles.get(id(x), x) for x in graph.captured_inputs])

    @contextlib.contextmanager
    def kept_in_step(self) -> Iterator[None]:
        """Call a graph within this. It then reads and writes as if it had the originals."""
        for original, copy in self._pairs:
            copy.assign(original)
        yield
        for original, copy in self._pairs:
            original.assign(copy)
