"""Samples precoders on a shared link: draw once, factorise once per SNR, then search and score."""

import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import tensorflow as tf

from vp_sionna.channels.correlation import is_foreign
from vp_sionna.lattice.kernels import forms
from vp_sionna.layers.eager import graph_turn
from vp_sionna.layers.overrides import overridden_entries
from vp_sionna.layers.precoder import Precoder
from vp_sionna.sampling import sending
from vp_sionna.sampling.digest import precoder_definition
from vp_sionna.sampling.draws import Draws, Link, draw
from vp_sionna.sampling.points import SamplePoint
from vp_sionna.sampling.sampler import Piece, Sampler
from vp_sionna.sampling.scoring import Transmission, score
from vp_sionna.sampling.step_cache import StepCache, shared_steps
from vp_sionna.spec import names

_CPU_PIECE_VALUES, _GPU_PIECE_VALUES = 2**23, 2**27
_COMPILING_THREADS = 3
# Up to this many channel entries, compiling the drawing would take longer than it saves.
_UNCOMPILED_ENTRIES = 2**23


class Curve(NamedTuple):
    """A precoder as a sweep runs it."""

    precoder: Precoder
    precision: str
    definition: str


class PrecoderSampler(Sampler):
    """Its curves see the same draws."""

    def __init__(
        self,
        curves: list[Curve],
        link: Link,
        estimator: str,
        with_rate: bool,
        seed: int,
        on_gpu: bool,
        batch_size: int,
        mode: str,
    ) -> None:
        self._arguments = curves, link, estimator, with_rate, seed, on_gpu, batch_size, mode
        size = link.law.num_users, link.law.num_antennas
        per_draw = max(c.precoder.working_values(link.block_length, 1, *size) for c in curves)
        per_draw += 4 * link.law.num_antennas * link.block_length
        if with_rate:  # The demapper weighs each amplitude.
            per_draw += 8 * sum(qam.size for qam in link.qams) * link.block_length
        budget = _GPU_PIECE_VALUES if on_gpu else _CPU_PIECE_VALUES
        super().__init__(batch_size, max(1, budget // per_draw), mode)
        self._curves, self._link, self._estimator = curves, link, estimator
        self._seed, self._with_rate, self._own_steps = seed, with_rate, StepCache()
        self._compiled: set[tuple[int, int]] = set()
        self._compiling = threading.Lock()
        self._is_built_in = [names.is_built_in(curve.precoder) for curve in curves]
        # None for a precoder that must run as a whole.
        self._rules = [
            None if overridden_entries(c.precoder) else c.precoder.factor_rule for c in curves
        ]

    def __reduce__(self) -> Any:
        return _unpack, (type(self), *self._arguments)

    def _sample_piece(self, piece: Piece, points: list[SamplePoint]) -> list[tf.Tensor]:
        self._compile(piece, points)
        with self._turn():
            return self._evaluate(piece, points)

    def _turn(self) -> Any:
        return contextlib.nullcontext() if self.mode == "xla" else graph_turn

    def _compile(self, piece: Piece, points: list[SamplePoint]) -> None:
        """Compile the steps of curves that are new, side by side."""
        with self._compiling:
            new = {(point.curve, piece.size): point for point in points if self.mode == "xla"}
            if new := {key: point for key, point in new.items() if key not in self._compiled}:
                with ThreadPoolExecutor(_COMPILING_THREADS) as compiler:
                    self._evaluate(piece, list(new.values()), compiler)
                self._compiled.update(new)

    def _evaluate(
        self, piece: Piece, points: list[SamplePoint], compiler: Executor | None = None
    ) -> list[tf.Tensor]:
        run, mask, qams = self._runner(piece, compiler), piece.mask(), self._link.qams
        groups: dict[tuple, list[SamplePoint]] = {}  # Those that share their factors.
        for point in points:
            sharing = self._curves[point.curve].precision, point.snr.no, self._rules[point.curve]
            groups.setdefault(sharing, []).append(point)
        drawn = {key: self._draw(run, piece, key) for key in {sharing[0] for sharing in groups}}
        sums = {}
        for (precision, variance, _), members in groups.items():
            no, draws = tf.constant(variance, tf.float64), drawn[precision]
            factored = self._factored(run, members[0].curve, draws, no)
            for point in members:
                sent = self._send(run, point.curve, draws.cells, *factored)
                if self._with_rate and draws.error_variance is not None:
                    sent = sending.with_csi_error(sent, draws.error_variance)
                modulo = self._curves[point.curve].precoder.modulo
                step = functools.partial(score, qams=qams, modulo=modulo, estimator=self._estimator)
                key = modulo, self._estimator, precision, *sent.shapes
                sums[point] = run(step, key, draws.for_receivers(), sent, no, mask)
        return [sums[point] for point in points]

    def _runner(self, piece: Piece, compiler: Executor | None = None) -> Callable:
        """Runs a step on `piece`, or with a `compiler` only starts to compile it."""
        link, form = self._link, forms.for_xla() if self.mode == "xla" else "plain"
        shapes = piece.size, link.law.num_antennas, link.block_length, tuple(link.qams)

        def run(
            step: Callable, key: Any, *inputs: Any, shared: bool = True, xla: bool = True
        ) -> Any:
            steps, xla = shared_steps if shared else self._own_steps, xla and form != "plain"
            return steps.run((key, shapes, form, xla), step, xla, *inputs, compiler=compiler)

        return run

    def _position(self, piece: Piece) -> list[tf.Tensor]:
        return [tf.constant(number, tf.int64) for number in (self._seed, piece.first)]

    def _compiles_drawing(self, piece: Piece) -> bool:
        law = self._link.law
        is_late = piece.first * law.num_users * law.num_antennas >= _UNCOMPILED_ENTRIES
        return is_late and not is_foreign(law.spatial_corr)

    def _draw(self, run: Callable, piece: Piece, precision: str) -> Draws:
        law = self._link.law
        return run(
            functools.partial(draw, self._link, piece.size, precision),
            (
                precision,
                law.zeta_db,
                law.csi_per_user,
                law.path_loss_db,
                law.k_factor_db,
                law.correlation,
            ),
            *self._position(piece),
            shared=law.channels is None and law.spatial_corr is None,
            xla=self._compiles_drawing(piece),
        )

    def _factored(self, run: Callable, number: int, draws: Draws, no: tf.Tensor) -> tuple[Any, ...]:
        """What curve `number` sends from, besides the data."""
        rule, inputs = self._rules[number], (draws.known_channel, no)
        key = rule, self._curves[number].precision
        return (
            inputs
            if rule is None
            else run(functools.partial(sending.factorize, rule), key, *inputs)
        )

    def _send(self, run: Callable, number: int, *inputs: Any) -> Transmission:
        (precoder, precision, definition), shared = self._curves[number], self._is_built_in[number]
        send: Callable = sending.send_factored if self._rules[number] else sending.send_as_written
        step = functools.partial(send, precoder, self._link.qams, self._with_rate)
        key = definition if shared else number, precision, self._with_rate
        return run(step, key, *inputs, shared=shared)


def _unpack(
    kind: type[PrecoderSampler], curves: list[Curve], link: Link, *others: Any
) -> PrecoderSampler:
    for curve in curves:
        if precoder_definition(curve.precoder, link.law, link.block_length) != curve.definition:
            raise ValueError(
                f"{type(curve.precoder).__name__} computes something else on a worker, which "
                "builds it from get_config() and its weights; make every setting a constructor "
                "argument, and give the workers the same code"
            )
    return kind(curves, link, *others)
