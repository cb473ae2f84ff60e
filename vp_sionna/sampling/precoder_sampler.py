"""Runs precoders over a shared link: draw once, factorise once per SNR, then search and score."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from vp_sionna.lattice.elementwise import dot_rows, materialize, sum_rows
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.qam import Qam
from vp_sionna.layers.precoder import FactorRule, Precoder, block_mean
from vp_sionna.sampling.draws import Draws, DrawSource, Link
from vp_sionna.sampling.estimators import counted_errors, expected_errors
from vp_sionna.sampling.sampler import Piece, Runner, device_sums
from vp_sionna.sampling.step_cache import StepCache
from vp_sionna.specs import definition

_VALUES_PER_PIECE = 2**25
_shared_steps = StepCache()  # A script's later sweeps need not compile again.
# TensorFlow turns a large graph's sums into temporary variables, which concurrent calls share.
_graph_turn = threading.Lock()


class PrecoderRunner(Runner):
    """A point's level is its noise variance."""

    def __init__(
        self,
        precoders: list[Precoder],
        link: Link,
        estimator: str,
        seed: int,
        batch_size: int,
        mode: str,
        on_gpu: bool,
    ) -> None:
        widest = max(precoder._values_per_vector(link.num_users) for precoder in precoders)
        per_draw = link.block_length * (widest + 4 * link.num_antennas)
        per_draw += 4 * link.num_users * (link.num_users + link.num_antennas)
        budget = _VALUES_PER_PIECE * (4 if on_gpu else 0.25)
        super().__init__(batch_size, max(1, int(budget // per_draw)), mode)
        self._link, self._source = link, DrawSource(link, seed)
        self._own_steps = StepCache()
        self._curves = [self._curve(precoder, estimator) for precoder in precoders]

    def _run_piece(self, piece: Piece, points: list[tuple[int, float]]) -> list[tf.Tensor]:
        with contextlib.nullcontext() if self.mode == "xla" else _graph_turn:
            return self._evaluate(piece, points)

    def _evaluate(self, piece: Piece, points: list[tuple[int, float]]) -> list[tf.Tensor]:
        size, xla, link = piece.size, self.mode == "xla", self._link
        form = size, link.num_users, link.num_antennas, link.block_length, xla
        first, mask = tf.constant(piece.first, tf.int64), piece.mask()
        draws = self._own_steps.run(size, functools.partial(self._source, count=size), False, first)
        sums, factored_for = {}, None
        # In this order, precoders that can share factors follow one another.
        for number, level in sorted(points, key=lambda p: (p[1], self._curves[p[0]].factor_key)):
            curve, no = self._curves[number], tf.constant(level, tf.float64)
            if factored_for != (curve.factor_key, level):
                factored_for = curve.factor_key, level
                key = curve.factor_key, form
                factors = _shared_steps.run(key, curve.factorize, xla, draws.known_channel, no)
            key = curve.score_key, form
            sums[number, level] = curve.steps.run(key, curve.score, xla, draws, factors, no, mask)
        return [sums[point] for point in points]

    def _curve(self, precoder: Precoder, estimator: str) -> "_Curve":
        dtype = tf.float64 if precoder.precision == "double" else tf.float32
        # Only our own precoders are known to be fully described by their options.
        is_ours = type(precoder).__module__.startswith("vp_sionna.")
        return _Curve(
            factor_key=f"{precoder._rule} {dtype.name}",
            factorize=functools.partial(_factorize, precoder._rule, dtype),
            score_key=f"{definition(precoder)} {dtype.name} {estimator}",
            score=functools.partial(_score, precoder, estimator),
            steps=_shared_steps if is_ours else StepCache(),
        )


class _Curve(NamedTuple):
    factor_key: str
    factorize: Callable
    score_key: str
    score: Callable
    steps: StepCache


def _factorize(rule: FactorRule, dtype: tf.DType, channel: tf.Tensor, no: tf.Tensor) -> Factors:
    return rule.factorize(tf.cast(channel, dtype), tf.cast(no, dtype))


def _score(
    precoder: Precoder,
    estimator: str,
    draws: Draws,
    factors: Factors,
    no: tf.Tensor,
    mask: tf.Tensor,
) -> tf.Tensor:
    dtype, qam = factors.alpha.dtype, Qam(precoder.num_bits_per_symbol)
    channel, cells, noise = (tf.cast(x, dtype) for x in (draws.channel, draws.cells, draws.noise))
    encoded = precoder._encode(factors, materialize((cells - (qam.size - 1) / 2) * qam.spacing))
    gamma = block_mean(encoded.power, 0) if precoder.normalization == "block" else encoded.power

    # The receiver scales by sqrt(gamma), so it sees H v in noise of variance gamma no.
    position = materialize(
        dot_rows(channel[:, :, None], encoded.v[:, None]) / qam.spacing + qam.size / 2
    )
    deviation = materialize(tf.sqrt(gamma * tf.cast(no / 2, dtype)) / qam.spacing)
    counted = materialize(counted_errors(position + deviation * noise, cells, qam, precoder.modulo))
    per_user = materialize(sum_rows(tf.transpose(tf.add_n(tf.split(counted, 2)), [1, 0, 2])))
    expected = tf.zeros_like(per_user[0])
    if estimator == "analytic":
        per_axis = materialize(expected_errors(position, deviation, cells, qam, precoder.modulo))
        expected = sum_rows(materialize(sum_rows(per_axis)))
    num_users, block_length = per_user.shape[0], cells.shape[1]
    return device_sums(
        mask,
        (block_length, block_length * num_users * qam.num_bits_per_symbol, num_users),
        bit_errors=materialize(sum_rows(per_user)),
        block_errors=materialize(sum_rows(tf.minimum(per_user, 1))),
        expected_errors=materialize(expected),
        is_valid=materialize(
            tf.math.is_finite(sum_rows(sum_rows(position) + deviation) + expected)
        ),
        truncated=sum_rows(tf.cast(encoded.search.truncated, dtype) + tf.zeros_like(gamma)),
    )
