"""Samples an end-to-end model, `b, b_hat = model(batch_size, snr)`, on reproducible draws."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.graphs import Graph, shared_graphs
from vp_sionna.backend.numpy_behavior import users_rules
from vp_sionna.backend.variables import VariableCopies
from vp_sionna.environment import import_phy
from vp_sionna.layers.precoder import Precoder
from vp_sionna.precoding.rng import needs_rng
from vp_sionna.results.replay import Replay
from vp_sionna.sampling import SamplePoint, Snr, platforms
from vp_sionna.sampling.curve import is_chaotic
from vp_sionna.sampling.sampler import REPLAY_SEED, Sampler
from vp_sionna.sampling.sizing import Sizing, SubBatch
from vp_sionna.sampling.sums import counted_draws, packed_sums
from vp_sionna.spec.measures import SUMS, ErrorCounts
from vp_sionna.user_code import seeding
from vp_sionna.user_code.graph_digest import digest_of
from vp_sionna.user_code.models import Bits, ModelTrial
from vp_sionna.user_code.variables import reachable, reachable_variables

_TRUNCATED = np.array(ErrorCounts(truncated_vectors=1), float)
_LOWERINGS_DB = 10, 20, 30, 40, 50, 60
_ENOUGH_ERRING_DRAWS, _ENOUGH_ERRING_SHARE = 30, 0.1


class _Step(NamedTuple):
    """The model for one size of sub-batch."""

    function: Graph
    states: list[tf.Variable]
    """Those of its generators."""
    counters: list[tf.Variable]
    """Its sphere encoders' counts of truncated searches."""


class ModelSampler(Sampler):
    """It has one curve, the model, which makes its own draws. `snrs` are those of the sweep."""

    def __init__(
        self,
        model: Callable,
        snrs: list[Snr],
        seed: int,
        sionna_precision: str,
        batch_size: int,
        mode: str,
    ) -> None:
        super().__init__()
        self.batch_size, self.mode = batch_size, mode
        self.sizing = Sizing(batch_size, has_one_shape=True)
        self.unseeded_source: seeding.Unseeded | None = None
        self._model, self._snrs = model, snrs
        self._seed, self._sionna_precision = seed, sionna_precision
        self._snr_argument = snr_argument(model)
        self._axis = axis_of(self._snr_argument)
        self._steps: dict[int, _Step] = {}
        self._copies = VariableCopies()
        self._replayed: dict[tuple[float, int], dict[str, float]] = {}

    def __reduce__(self) -> tuple:
        import cloudpickle  # It comes with Dask, and only workers need it.

        settings = self._snrs, self._seed, self._sionna_precision, self.batch_size, self.mode
        return _unpack, (cloudpickle.dumps(self._model), self._replays.get(0), *settings)

    def in_eager_mode(self) -> "ModelSampler":
        return ModelSampler(
            self._model, self._snrs, self._seed, self._sionna_precision, self.batch_size, "eager"
        )

    def digest(self) -> str:
        """Return a digest of a traced model's operations and weights."""
        form = forms.for_xla() if self.mode == "xla" else ""
        with _process_settings(self._sionna_precision):
            # Sionna's 3GPP channels keep the batch size of their first call.
            graph = self._step(self.batch_size).function
            return digest_of(graph, functools.partial(self._trial_batch, 0), form)

    def trial(self, label: str) -> ModelTrial:
        """Return the ways in which `user_code.models` may run the model to validate it."""

        @_process_settings(self._sionna_precision)
        def graph() -> Graph:
            return self._step(self.batch_size).function

        @_process_settings(self._sionna_precision)
        def trace_again() -> Graph:
            return self._trace(self.batch_size)

        own_graph = None if self.mode == "eager" else graph
        return ModelTrial(label, self._model, self._trial_batch, own_graph, trace_again)

    def is_chaotic(self, curve: int) -> bool:
        """XLA has another random number generator for each kind of device."""
        precoders = [x for x in reachable(self._model) if isinstance(x, Precoder)]
        is_unseeded = self.unseeded_source is not None
        return is_unseeded or self.mode == "xla" or any(map(is_chaotic, precoders))

    def draws_as_released(self, curve: int) -> bool:
        """Several generators got their seeds in an order that changed from run to run."""
        return len(self._step(self.batch_size).states) <= 1

    def unseeded(self, curve: int) -> seeding.Unseeded | None:
        return self.unseeded_source

    def _replay(self, curve: int, saved: Replay | None) -> Replay:
        if saved is not None and saved.decibels:
            decibels, size = saved.decibels, int(saved.sums["draws"]) // len(saved.decibels)
        else:
            decibels = tuple(sorted({*self._spread_of_sweep, self._telling_decibels}))
            size = self.batch_size
        batches = [self._replayed_sums(x, size) for x in decibels]
        sums = {name: sum(batch[name] for batch in batches) for name in SUMS}
        platform = ""
        if self.unseeded_source is None:
            platform = platforms.digest(has_own_kernels=True, manner=self.mode)
        return Replay(sums, platform, self.is_chaotic(curve), decibels)

    @property
    def _spread_of_sweep(self) -> list[float]:
        """Its highest, its middle and its lowest SNR, in dB."""
        swept = sorted(float(getattr(snr, self._axis)) for snr in self._snrs)
        return [swept[-1], swept[len(swept) // 2], swept[0]]

    @functools.cached_property
    def _telling_decibels(self) -> float:
        """A high SNR at which errors are plentiful.

        A model need not work at SNRs that are not swept, so those are the last resort.
        """
        lower = [self._spread_of_sweep[-1] - lowering for lowering in _LOWERINGS_DB]
        enough = min(_ENOUGH_ERRING_DRAWS, _ENOUGH_ERRING_SHARE * self.batch_size)
        for decibels in [*self._spread_of_sweep, *lower]:
            sums = self._replayed_sums(decibels, self.batch_size)
            if sums["bit_errors"] ** 2 > enough * sums["bit_errors_sq"]:
                break
        return decibels

    def _replayed_sums(self, decibels: float, size: int) -> dict[str, float]:
        if (decibels, size) not in self._replayed:
            point, sizing = self._point_at(decibels), Sizing(size, has_one_shape=True)
            self._replayed[decibels, size] = self._replayer.total(0, size, point, sizing)
        return self._replayed[decibels, size]

    @functools.cached_property
    def _replayer(self) -> "ModelSampler":
        settings = self._sionna_precision, self.batch_size, self.mode
        replayer = ModelSampler(self._model, self._snrs, REPLAY_SEED, *settings)
        replayer._steps, replayer._copies = self._steps, self._copies
        return replayer

    def _point_at(self, decibels: float) -> SamplePoint:
        return SamplePoint(0, Snr.on(self._axis, decibels, None))

    def _trial_batch(self, number: int) -> Bits:
        (sub_batch,) = self.sizing.cut(number * self.batch_size, (number + 1) * self.batch_size)
        point = self._point_at(self._telling_decibels)
        with _process_settings(self._sionna_precision):
            return self._run(sub_batch, point)

    def _sample_sub_batch(self, sub_batch: SubBatch, points: list[SamplePoint]) -> list[tf.Tensor]:
        sums, per_draw = [], vectors_per_draw(self._model)
        count, mask = functools.partial(_count, per_draw), counted_draws(sub_batch)
        for point in points:
            with _process_settings(self._sionna_precision):
                counters = self._step(sub_batch.size).counters
                before = sum(map(int, counters))
                sent, decided = self._run(sub_batch, point)
                truncated = sum(map(int, counters)) - before
            counted = shared_graphs.run((_count, per_draw), count, sent, decided, mask)
            sums.append(counted + truncated * _TRUNCATED)
        return sums

    def _run(self, sub_batch: SubBatch, point: SamplePoint) -> Bits:
        step = self._step(sub_batch.size)
        snr = tf.constant(getattr(point.snr, self._snr_argument), tf.float64)
        entropy = self._seed, sub_batch.first, sub_batch.size
        with seeding.seeded(step.states, *entropy), self._copies.kept_in_step():
            sent, decided = step.function(snr)
        if sent.shape != decided.shape or tuple(sent.shape)[:1] != (sub_batch.size,):
            raise _wrong_outputs(sub_batch.size, f"the shapes {sent.shape} and {decided.shape}")
        return sent, decided

    def _step(self, size: int) -> _Step:
        if size in self._steps:
            return self._steps[size]
        if self.mode == "eager":
            function, variables = self._function(size), reachable_variables(self._model)
            states = seeding.generator_states(self._model)
        else:
            function = self._trace(size)
            variables, states = function.variables, seeding.generator_states(self._model, function)
            if self.mode == "xla":
                self._copies.give_to(function)
        counters = [variable for variable in variables if "num_truncated" in variable.name]
        return self._steps.setdefault(size, _Step(function, states, counters))

    def _function(self, size: int) -> Callable[[tf.Tensor], list[tf.Tensor]]:
        precision = getattr(self._model, "precision", None) or self._sionna_precision
        generator = import_phy().config.tf_rng  # It is made now, as a trace may not make variables.
        keywords = {"rng": generator} if needs_rng(self._model) else {}

        def step(snr: tf.Tensor) -> list[tf.Tensor]:
            snr = tf.cast(snr, tf.float64 if precision == "double" else tf.float32)
            with users_rules():
                outputs = self._model(batch_size=size, **{self._snr_argument: snr}, **keywords)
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


def axis_of(argument: str) -> str:
    """Return the axis of a sweep that gives a model this SNR argument."""
    return "ebno_db" if argument == "ebno_db" else "snr_db"


def _unpack(
    model: bytes,
    replay: Replay | None,
    snrs: list[Snr],
    seed: int,
    sionna_precision: str,
    batch_size: int,
    mode: str,
) -> ModelSampler:
    import cloudpickle

    with _process_settings(sionna_precision):  # A Keras model makes its Sionna blocks anew.
        unpacked = cloudpickle.loads(model)
    sampler = ModelSampler(unpacked, snrs, seed, sionna_precision, batch_size, mode)
    if replay is not None and not sampler.replay(0, replay).agrees_with(replay):
        raise ValueError(
            "a model computes something else on a worker, which gets a copy of it; give the "
            "workers the same code, and give a RandomInterleaver or Scrambler its seed"
        )
    return sampler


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
    with seeding.turn:
        precision, had_tf32 = config.precision, experimental.tensor_float_32_execution_enabled()
        config.precision = sionna_precision
        experimental.enable_tensor_float_32_execution(False)
        try:
            yield
        finally:
            config.precision = precision
            experimental.enable_tensor_float_32_execution(had_tf32)
