"""Runs an end-to-end model, `b, b_hat = model(batch_size, level)`, on reproducible draws."""

import contextlib
import hashlib
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.sampling.sampler import Piece, Runner, device_sums
from vp_sionna.sionna_import import import_phy

_GENERATOR_STATES = ("StateVar", "seed_generator_state")  # TensorFlow's and Keras's
_GLOBAL_RANDOM_OPS = {
    "RandomStandardNormal",
    "RandomUniform",
    "RandomUniformInt",
    "TruncatedNormal",
}
# Sionna's generator and the TF32 switch belong to the whole process.
_process_state = threading.Lock()


class ModelRunner(Runner):
    """A point's level is the value of the model's argument `level_name`."""

    def __init__(
        self, model: Callable, level_name: str, seed: int, batch_size: int, mode: str
    ) -> None:
        super().__init__(batch_size, batch_size, mode)
        self._model, self._level_name, self._seed = model, level_name, seed
        self._steps: dict[int, Any] = {}

    def fingerprint(self) -> str:
        """A digest of the model's operations, constants and weights."""
        digest = hashlib.sha256()
        with _process_state:
            # Sionna's 3GPP channels keep the batch size of their first call.
            step, variables = self._traced(self.batch_size)
        if self.mode != "eager":
            graph = step.graph.as_graph_def()
            bodies = [graph.node, *(function.node_def for function in graph.library.function)]
            if any(node.op in _GLOBAL_RANDOM_OPS for body in bodies for node in body):
                warnings.warn(
                    "the model draws from tf.random, which the sweep cannot seed per batch, so "
                    "its counts are not reproducible; draw from sionna.phy.config.tf_rng",
                    stacklevel=1,
                )
            digest.update(b"".join(sorted(map(_digest_nodes, bodies))))
            variables += [x for x in step.captured_inputs if x.dtype != tf.resource]
        for variable in variables:
            if not _is_named(variable, (*_GENERATOR_STATES, "num_truncated")):
                digest.update(np.asarray(variable).tobytes())
        return digest.hexdigest()[:16]

    def _run_piece(self, piece: Piece, points: list[tuple[int, float]]) -> list[tf.Tensor]:
        sums = []
        for _, level in points:
            with _process_state, _without_tf32():
                step, variables = self._traced(piece.size)
                counters = [v for v in variables if _is_named(v, ("num_truncated",))]
                before = sum(int(counter) for counter in counters)
                with self._seeded(variables, piece):
                    tally = step(tf.constant(level, tf.float64), piece.mask())
                truncated = sum(int(counter) for counter in counters) - before
            sums.append(tf.concat([tally[:-1], tf.constant([truncated], tf.float64)], 0))
        return sums

    def _traced(self, size: int) -> tuple[Any, list[Any]]:
        """The step for `size` draws, and the variables that it uses."""
        phy = import_phy()

        def step(level: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
            level = tf.cast(level, phy.config.tf_rdtype)
            return self._count(self._model(batch_size=size, **{self._level_name: level}), mask)

        shared_state = phy.config.tf_rng.state  # Made here, as a trace may not make variables.
        if self.mode == "eager":
            own = [getattr(v, "_value", v) for v in getattr(self._model, "variables", [])]
            return step, [shared_state, *own]
        specs = tf.TensorSpec([], tf.float64), tf.TensorSpec([size], tf.bool)
        if size not in self._steps:
            traced = tf.function(step, jit_compile=self.mode == "xla")
            self._steps[size] = traced.get_concrete_function(*specs)
        return self._steps[size], list(self._steps[size].variables)

    @contextlib.contextmanager
    def _seeded(self, variables: list[Any], piece: Piece) -> Iterator[None]:
        """Set every generator from the seed and the piece, and put it back afterwards."""
        states = [v for v in variables if _is_named(v, _GENERATOR_STATES)]
        saved = [state.numpy() for state in states]
        try:
            for number, state in enumerate(states):
                rng = np.random.default_rng([self._seed, piece.first, piece.size, number])
                dtype = state.dtype.as_numpy_dtype
                state.assign(rng.integers(0, np.iinfo(dtype).max // 2, state.shape, dtype))
            yield
        finally:
            for state, value in zip(states, saved):
                state.assign(value)

    def _count(self, outputs: Any, mask: tf.Tensor) -> tf.Tensor:
        size = mask.shape[0]
        shapes = [x.shape for x in outputs[:2]] if isinstance(outputs, tuple | list) else []
        if not (len(shapes) == 2 and shapes[0] == shapes[1] and tuple(shapes[0])[:1] == (size,)):
            raise ValueError(
                "a model must return (b, b_hat), two tensors of one known shape "
                f"[batch_size, ...]; for batch_size={size} it returned {outputs!r}"
            )
        shape = tuple(shapes[0])
        blocks = [size, math.prod(shape[1:-1]), shape[-1] if len(shape) > 1 else 1]
        sent, decided = (tf.reshape(tf.cast(x, tf.float32), blocks) for x in outputs[:2])
        errors = tf.reduce_sum(tf.abs(sent - decided), 2)
        # NaNs and LLRs alike must not be counted as if they were bits.
        strays = tf.reduce_sum(tf.abs(sent * (1 - sent)) + tf.abs(decided * (1 - decided)), [1, 2])
        return device_sums(
            mask,
            (vectors_per_draw(self._model), blocks[1] * blocks[2], blocks[1]),
            bit_errors=tf.reduce_sum(errors, 1),
            block_errors=tf.reduce_sum(tf.minimum(errors, 1), 1),
            expected_errors=tf.zeros([size]),
            is_valid=tf.equal(strays, 0),
            truncated=tf.zeros([size]),
        )


def vectors_per_draw(model: Callable) -> int:
    """The channel uses in one batch element of `model`; 1 unless it says otherwise."""
    return int(getattr(model, "vectors_per_draw", 1))


def _is_named(variable: Any, names: tuple[str, ...]) -> bool:
    return isinstance(variable, tf.Variable) and any(name in variable.name for name in names)


def _digest_nodes(nodes: Any) -> bytes:
    # Names are left out: they hold counters that depend on what else the process has built.
    parts = (
        node.op.encode() + (node.attr["value"].SerializeToString() if node.op == "Const" else b"")
        for node in nodes
        if not (node.op == "Const" and node.attr["dtype"].type == tf.string.as_datatype_enum)
    )
    return hashlib.sha256(b"".join(sorted(parts))).digest()


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    was_enabled = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_enabled)
