"""Samples an end-to-end model, `b, b_hat = model(batch_size, snr)`, on reproducible draws."""

import contextlib
import functools
import inspect
import math
import threading
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph, shared_graphs
from vp_sionna.backend.numpy_behavior import users_rules
from vp_sionna.backend.variables import VariableCopies
from vp_sionna.environment import import_phy
from vp_sionna.sampling import SamplePoint, Snr
from vp_sionna.sampling.sampler import Sampler
from vp_sionna.sampling.sizing import Sizing, SubBatch
from vp_sionna.sampling.sums import counted_draws, packed_sums
from vp_sionna.spec.measures import ErrorCounts
from vp_sionna.user_code.graph_digest import digest_of
from vp_sionna.user_code.models import Bits, ModelTrial
from vp_sionna.user_code.variables import is_counter, is_generator, reachable_variables

_TRUNCATED = np.array(ErrorCounts(truncated_vectors=1), float)
# Sionna's generator and precision, and the TF32 switch, belong to the whole process.
_process_turn = threading.Lock()


class ModelSampler(Sampler):
    """It has one curve, the model, which makes its own draws."""

    def __init__(
        self, model: Callable, seed: int, sionna_precision: str, batch_size: int, mode: str
    ) -> None:
        super().__init__()
        self.batch_size, self.mode = batch_size, mode
        self.sizing = Sizing(batch_size, has_one_shape=True)
        self._model, self._seed, self._sionna_precision = model, seed, sionna_precision
        self.snr_argument = snr_argument(model)
        self._steps: dict[int, tuple[Graph, list[tf.Variable]]] = {}
        self._copies = VariableCopies()

    def __reduce__(self) -> tuple:
        import cloudpickle  # It comes with Dask, and only workers need it.

        settings = self._seed, self._sionna_precision, self.batch_size, self.mode
        return _unpack, (cloudpickle.dumps(self._model), *settings)

    def in_eager_mode(self) -> "ModelSampler":
        return ModelSampler(
            self._model, self._seed, self._sionna_precision, self.batch_size, "eager"
        )

    def digest(self) -> str:
        """Return a digest of the model's operations and weights."""
        if self.mode == "eager":
            return digest_of(None, reachable_variables(self._model))
        with _process_settings(self._sionna_precision):
            # Sionna's 3GPP channels keep the batch size of their first call.
            return digest_of(*self._step(self.batch_size))

    def trial(self, label: str, lowest: Snr) -> ModelTrial:
        """Return the ways in which `user_code.models` may run the model to validate it."""
        size = self.batch_size

        @_process_settings(self._sionna_precision)
        def run(batch_number: int, offset_db: float) -> Bits:
            (sub_batch,) = self.sizing.cut(batch_number * size, (batch_number + 1) * size)
            snr = Snr(*(None if x is None else x + offset_db for x in lowest))
            return self._run(sub_batch, SamplePoint(0, snr))

        @_process_settings(self._sionna_precision)
        def graph() -> Graph:
            return self._step(size)[0]

        @_process_settings(self._sionna_precision)
        def trace_again() -> Graph:
            return self._trace(size)

        is_traced = self.mode != "eager"
        return ModelTrial(label, self._model, run, graph if is_traced else None, trace_again)

    def _sample_sub_batch(self, sub_batch: SubBatch, points: list[SamplePoint]) -> list[tf.Tensor]:
        sums, per_draw = [], vectors_per_draw(self._model)
        count, mask = functools.partial(_count, per_draw), counted_draws(sub_batch)
        for point in points:
            with _process_settings(self._sionna_precision):
                counters = list(filter(is_counter, self._step(sub_batch.size)[1]))
                before = sum(map(int, counters))
                sent, decided = self._run(sub_batch, point)
                truncated = sum(map(int, counters)) - before
            counted = shared_graphs.run((_count, per_draw), count, sent, decided, mask)
            sums.append(counted + truncated * _TRUNCATED)
        return sums

    def _run(self, sub_batch: SubBatch, point: SamplePoint) -> tuple[tf.Tensor, tf.Tensor]:
        step, variables = self._step(sub_batch.size)
        with self._seeded(variables, sub_batch), self._copies.kept_in_step():
            sent, decided = step(tf.constant(getattr(point.snr, self.snr_argument), tf.float64))
        if sent.shape != decided.shape or tuple(sent.shape)[:1] != (sub_batch.size,):
            raise _wrong_outputs(sub_batch.size, f"the shapes {sent.shape} and {decided.shape}")
        return sent, decided

    def _step(self, size: int) -> tuple[Graph, list[tf.Variable]]:
        """Return the step for `size` draws, and the variables that it uses."""
        if size in self._steps:
            return self._steps[size]
        shared = import_phy().config.tf_rng.state  # Made here, as a trace may not make variables.
        if self.mode == "eager":
            own = [
                variable for variable in reachable_variables(self._model) if variable is not shared
            ]
            return self._steps.setdefault(size, (self._function(size), [shared, *own]))
        traced = self._trace(size)
        if self.mode == "xla":
            self._copies.give_to(traced)
        return self._steps.setdefault(size, (traced, list(traced.variables)))

    def _function(self, size: int) -> Callable[[tf.Tensor], list[tf.Tensor]]:
        precision = getattr(self._model, "precision", None) or self._sionna_precision

        def step(snr: tf.Tensor) -> list[tf.Tensor]:
            snr = tf.cast(snr, tf.float64 if precision == "double" else tf.float32)
            with users_rules():
                outputs = self._model(batch_size=size, **{self.snr_argument: snr})
            return _bits(outputs, size)

        return step

    def _trace(self, size: int) -> Graph:
        try:
            function = tf.function(self._function(size), jit_compile=self.mode == "xla")
            return function.get_concrete_function(tf.TensorSpec([], tf.float64))
        except tf.errors.OperatorNotAllowedInGraphError as error:
            raise ValueError(
                "the model has a Python if or loop on a tensor. TensorFlow converts those only "
                "where it can read the source, which a worker cannot for a script or notebook; use "
                'tf.cond or tf.where, move the model into a module, or pass mode="eager"'
            ) from error

    @contextlib.contextmanager
    def _seeded(self, variables: list[tf.Variable], sub_batch: SubBatch) -> Iterator[None]:
        """Set every generator from the seed and the sub-batch, and put it back afterwards."""
        states = list(filter(is_generator, variables))
        saved = [state.numpy() for state in states]
        try:
            for number, state in enumerate(states):
                rng = np.random.default_rng([self._seed, sub_batch.first, sub_batch.size, number])
                dtype = state.dtype.as_numpy_dtype
                state.assign(rng.integers(0, np.iinfo(dtype).max // 2, state.shape, dtype))
            yield
        finally:
            for state, value in zip(states, saved):
                state.assign(value)


def vectors_per_draw(model: Callable) -> int:
    """Return the channel uses in one batch element of `model`: 1 unless it says otherwise."""
    return int(getattr(model, "vectors_per_draw", 1))


def snr_argument(model: Callable) -> str:
    """Return the name by which `model` takes the SNR. Raise if it is no model."""
    parameters = inspect.signature(getattr(model, "call", model)).parameters
    names = [name for name in ("ebno_db", "snr_db", "no") if name in parameters]
    if not names or "batch_size" not in parameters:
        raise TypeError(
            "a model must take batch_size and one of ebno_db, snr_db or no, got one that takes "
            f"({', '.join(parameters)}); a search goes into vp.FunctionPrecoder(search)"
        )
    return names[0]


def _unpack(
    model: bytes, seed: int, sionna_precision: str, batch_size: int, mode: str
) -> ModelSampler:
    import cloudpickle

    with _process_settings(sionna_precision):  # A Keras model makes its Sionna blocks anew.
        return ModelSampler(cloudpickle.loads(model), seed, sionna_precision, batch_size, mode)


def _bits(outputs: object, size: int) -> list[tf.Tensor]:
    if not (isinstance(outputs, tuple | list) and len(outputs) >= 2):
        raise _wrong_outputs(size, repr(outputs))
    pair = [tf.convert_to_tensor(x) for x in outputs[:2]]
    if any(x.dtype.is_complex for x in pair):
        raise _wrong_outputs(size, "complex values")
    return [tf.cast(x, tf.float32) for x in pair]


def _wrong_outputs(size: int, found: str) -> ValueError:
    return ValueError(
        "a model must return (b, b_hat), bits of one shape [batch_size, ...]; for "
        f"batch_size={size} it returned {found}"
    )


def _count(per_draw: int, sent: tf.Tensor, decided: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    size, *inner = sent.shape
    blocks, block_bits = math.prod(inner[:-1]), math.prod(inner[-1:])
    # The batch goes last, as a GPU gives each sum over a last axis a whole warp of threads.
    sent, decided = (tf.transpose(tf.reshape(x, [size, blocks, -1])) for x in (sent, decided))
    errors = tf.reduce_sum(tf.abs(sent - decided), 0)
    # NaNs and LLRs alike must not be counted as if they were bits.
    strays = tf.reduce_sum(tf.abs(sent * (1 - sent)) + tf.abs(decided * (1 - decided)), [0, 1])
    return packed_sums(
        mask,
        tf.equal(strays, 0),
        {"vectors": per_draw, "bits": blocks * block_bits, "blocks": blocks},
        {
            "bit_errors": tf.reduce_sum(errors, 0),
            "block_errors": tf.reduce_sum(tf.minimum(errors, 1), 0),
        },
        tf.zeros([size]),
    )


@contextlib.contextmanager
def _process_settings(sionna_precision: str) -> Iterator[None]:
    """Be the only model that runs, in Sionna's precision of the sweep's start and without TF32."""
    config, experimental = import_phy().config, tf.config.experimental
    with _process_turn:
        precision, had_tf32 = config.precision, experimental.tensor_float_32_execution_enabled()
        config.precision = sionna_precision
        experimental.enable_tensor_float_32_execution(False)
        try:
            yield
        finally:
            config.precision = precision
            experimental.enable_tensor_float_32_execution(had_tf32)
