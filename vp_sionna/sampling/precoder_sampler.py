"""Samples precoders on a shared link: draw once, factorise once per SNR, then search and score."""

import functools
import threading
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import tensorflow as tf

from vp_sionna import specs
from vp_sionna.channels.correlation import is_foreign
from vp_sionna.lattice import forms
from vp_sionna.lattice.elementwise import dot_rows
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.qam import Qam
from vp_sionna.lattice.real_form import complex_channel, complex_vector, per_stream, real_vector
from vp_sionna.lattice.rule import FactorRule
from vp_sionna.layers.eager import graph_turn
from vp_sionna.layers.overrides import overridden_entries, precode_as_written
from vp_sionna.layers.precoder import Precoder
from vp_sionna.sampling.digest import precoder_definition
from vp_sionna.sampling.draws import Link, draw
from vp_sionna.sampling.points import SamplePoint
from vp_sionna.sampling.sampler import Piece, Sampler
from vp_sionna.sampling.scoring import Transmission, score, sent_symbols
from vp_sionna.sampling.step_cache import StepCache

_CPU_PIECE_VALUES, _GPU_PIECE_VALUES = 2**23, 2**27
_COMPILING_THREADS = 3
# Up to this many channel entries, compiling the drawing would take longer than it saves.
_UNCOMPILED_ENTRIES = 2**23
_shared_steps = StepCache()  # A script's later sweeps need not compile again.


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
        seed: int,
        on_gpu: bool,
        batch_size: int,
        mode: str,
    ) -> None:
        self._arguments = curves, link, estimator, seed, on_gpu, batch_size, mode
        size = link.law.num_users, link.law.num_antennas
        per_draw = max(c.precoder.working_values(link.block_length, 1, *size) for c in curves)
        per_draw += 4 * link.law.num_antennas * link.block_length
        budget = _GPU_PIECE_VALUES if on_gpu else _CPU_PIECE_VALUES
        super().__init__(batch_size, max(1, budget // per_draw), mode)
        self._curves, self._link, self._estimator = curves, link, estimator
        self._seed, self._own_steps = seed, StepCache()
        self._compiled: set[tuple[int, int]] = set()
        self._compiling = threading.Lock()
        self._is_built_in = [specs.is_built_in(curve.precoder) for curve in curves]
        # None for a precoder that must run as a whole.
        self._rules = [
            None if overridden_entries(c.precoder) else c.precoder.factor_rule for c in curves
        ]

    def __reduce__(self) -> Any:
        return _unpack, self._arguments

    def _sample_piece(self, piece: Piece, points: list[SamplePoint]) -> list[tf.Tensor]:
        if self.mode != "xla":
            with graph_turn:
                return self._evaluate(piece, points)
        with self._compiling:
            if new := {
                (p.curve, piece.size): p
                for p in points
                if (p.curve, piece.size) not in self._compiled
            }:
                with ThreadPoolExecutor(_COMPILING_THREADS) as compiler:
                    self._evaluate(piece, list(new.values()), compiler)
                self._compiled.update(new)
        return self._evaluate(piece, points)

    def _evaluate(
        self, piece: Piece, points: list[SamplePoint], compiler: Executor | None = None
    ) -> list[tf.Tensor]:
        link, law, mask = self._link, self._link.law, piece.mask()
        form = forms.for_xla() if self.mode == "xla" else "plain"
        shapes = piece.size, law.num_users, law.num_antennas, link.block_length, tuple(link.qams)

        def run(
            key: Any, is_shared: bool, step: Any, *arguments: Any, xla: bool = form != "plain"
        ) -> Any:
            steps = _shared_steps if is_shared else self._own_steps
            return steps.run((key, shapes, form, xla), step, xla, *arguments, compiler=compiler)

        @functools.cache
        def draws(precision: str) -> Any:
            key = precision, law.zeta_db, law.csi_per_user, law.path_loss_db
            is_rayleigh = law.channels is None and law.spatial_corr is None
            step = functools.partial(draw, link, piece.size, precision)
            numbers = (tf.constant(number, tf.int64) for number in (self._seed, piece.first))
            is_late = piece.first * law.num_users * law.num_antennas >= _UNCOMPILED_ENTRIES
            xla = form != "plain" and is_late and not is_foreign(law.spatial_corr)
            return run(key, is_rayleigh, step, *numbers, xla=xla)

        groups: dict[tuple, list[SamplePoint]] = {}
        for point in points:
            sharing = point.snr.no, self._rules[point.curve], self._curves[point.curve].precision
            groups.setdefault(sharing, []).append(point)
        sums = {}
        for (variance, rule, precision), members in groups.items():
            no, drawn = tf.constant(variance, tf.float64), draws(precision)
            if rule is None:
                send, inputs = _send_as_written, (drawn.known_channel, no)
            else:
                step = functools.partial(_factorize, rule)
                send, inputs = (
                    _send_factored,
                    run((rule, precision), True, step, drawn.known_channel, no),
                )
            for point in members:
                (precoder, _, definition), is_built_in = (
                    self._curves[point.curve],
                    self._is_built_in[point.curve],
                )
                key = definition if is_built_in else point.curve, precision
                sent = run(
                    key,
                    is_built_in,
                    functools.partial(send, precoder, link.qams),
                    drawn.cells,
                    *inputs,
                )
                options = {"modulo": precoder.modulo, "estimator": self._estimator}
                key = *options.values(), precision, *(x is None or tuple(x.shape) for x in sent)
                step = functools.partial(score, qams=link.qams, **options)
                sums[point] = run(key, True, step, drawn._replace(estimate=None), sent, no, mask)
        return [sums[point] for point in points]


def _unpack(curves: list[Curve], link: Link, *others: Any) -> PrecoderSampler:
    for curve in curves:
        if precoder_definition(curve.precoder, link.law, link.block_length) != curve.definition:
            raise ValueError(
                f"{type(curve.precoder).__name__} computes something else on a worker, which builds "
                "it from get_config() and its weights; make every setting a constructor argument, "
                "and give the workers the same code"
            )
    return PrecoderSampler(curves, link, *others)


def _factorize(rule: FactorRule, channel: tf.Tensor, no: tf.Tensor) -> tuple[Factors, Any]:
    """The factors, and the users' amplitudes [U, 1 or C] if they differ."""
    rows = channel[:, : channel.shape[1] // 2]
    amplitudes = rule.amplitudes(tf.transpose(dot_rows(rows, rows)))
    if amplitudes is not None:
        amplitudes = tf.transpose(tf.reshape(amplitudes, [-1, rows.shape[1]]))
    return rule.factorize(channel, tf.cast(no, channel.dtype), amplitudes), amplitudes


def _send_factored(
    precoder: Precoder, qams: list[Qam], cells: tf.Tensor, factors: Factors, amplitudes: Any
) -> Transmission:
    encoded = precoder.encode_factored(factors, sent_symbols(cells, qams))
    gamma = precoder.per_block(encoded.power, 0)[None]
    truncated = tf.cast(encoded.search.truncated, cells.dtype) + tf.zeros_like(encoded.power)
    if amplitudes is None:
        return Transmission(encoded.v, None, gamma, truncated)
    gain = per_stream(1 / amplitudes)[:, None]
    return Transmission(encoded.v, gain, gamma * tf.square(gain), truncated)


def _send_as_written(
    precoder: Precoder, qams: list[Qam], cells: tf.Tensor, channel: tf.Tensor, no: tf.Tensor
) -> Transmission:
    """Through the layer's own entry, in the shapes that `DownlinkModel` gives it."""
    s = tf.transpose(complex_vector(sent_symbols(cells, qams)))
    sent = precode_as_written(
        precoder, s, complex_channel(channel)[:, None], tf.cast(no, cells.dtype)
    )
    gamma = sent.gamma if sent.gamma.shape.rank == s.shape.rank else sent.gamma[..., None]
    gamma = per_stream(tf.transpose(gamma + tf.zeros_like(s, gamma.dtype)))
    truncated = tf.cast(tf.transpose(sent.truncated), cells.dtype)
    return Transmission(real_vector(tf.transpose(sent.x)), tf.sqrt(gamma), gamma, truncated)
