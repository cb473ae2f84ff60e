"""Samples precoders on channels that are drawn to be bad, and weighs their errors back."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.sampling import tilting
from vp_sionna.sampling.draws import Draws, Link, draw, spare_uniforms
from vp_sionna.sampling.points import SamplePoint
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.sampling.proposal import Proposal
from vp_sionna.sampling.sampler import Piece, packed_sums
from vp_sionna.sampling.scoring import draw_sizes, errors_per_draw

_PILOT_ROUNDS, _PILOT_VECTORS, _LEAST_PILOT_DRAWS = 2, 20_000, 2000
_FIRST_PILOT_DRAW = 2**45  # Beyond any budget, so that no pilot is used again.
# A draw that cannot add this share of a typical term is weighed only by chance, and then counts for
# those left out. That raises the variance by at most the same share.
_WORTH_WEIGHING = 0.5
_WEIGHED_AT_ONCE = 500


class ImportanceSampler(PrecoderSampler):
    """Each point has its own proposal, and so its own channels."""

    def adapt(self, point: SamplePoint) -> str:
        """The proposal for `point`, from pilot rounds."""
        proposal = Proposal.flat(self._link.law.num_users, point.snr.no or 1.0)
        num_draws = max(_PILOT_VECTORS // self._link.block_length, _LEAST_PILOT_DRAWS)
        # A tiny batch size would cut the pilots into thousands of calls.
        size = max(self._piece_size, min(self._fitting_size, _LEAST_PILOT_DRAWS // 4))
        for number in range(_PILOT_ROUNDS):
            start, by_class, squares = _FIRST_PILOT_DRAW * (number + 1), 0.0, 0.0
            point = point._replace(proposal=str(proposal))
            for first in range(start, start + num_draws, size):
                piece = Piece(first, size, start, start + num_draws)
                self._compile(piece, [point])
                with self._turn():
                    errors, _, _, attributed = self._weighted(self._runner(piece), piece, point)
                by_class, squares = by_class + attributed, squares + float(tf.reduce_sum(errors**2))
            proposal = proposal.adapted(np.asarray(by_class), squares)
        return str(proposal)

    def _evaluate(
        self, piece: Piece, points: list[SamplePoint], compiler: Executor | None = None
    ) -> list[tf.Tensor]:
        run, sums = self._runner(piece, compiler), []
        pack = functools.partial(_pack, draw_sizes(self._link.qams, self._link.block_length))
        for point in points:
            errors, is_valid, truncated, _ = self._weighted(run, piece, point)
            sums.append(
                run(
                    pack,
                    ("weighted", truncated.dtype),
                    piece.mask(),
                    is_valid,
                    errors,
                    truncated,
                    xla=False,
                )
            )
        return sums

    def _weighted(self, run: Callable, piece: Piece, point: SamplePoint) -> tuple[Any, ...]:
        """Each draw's weighted errors, validity and truncations, and each class's sum of errors."""
        link, (precoder, precision, _) = self._link, self._curves[point.curve]
        mixture = _mixture(point.proposal, link.law.num_users, link.law.num_antennas)
        step: Callable = functools.partial(_white_draws, link, piece.size, precision)
        key: tuple = "white", precision, link.law.zeta_db is None
        white, uniforms = run(
            step,
            key,
            *self._position(piece),
            xla=piece.first < _FIRST_PILOT_DRAW and self._compiles_drawing(piece),
        )
        components = mixture.components(uniforms[:2], white.channel.dtype)
        step = functools.partial(_tilted_draws, link.law.zeta_db)
        draws, tilted, bounds = run(step, ("tilt", precision, link.law.zeta_db), white, components)

        no = tf.constant(point.snr.no, tf.float64)
        sent = self._send(
            run, point.curve, draws.cells, *self._factored(run, point.curve, draws, no)
        )
        step = functools.partial(_expected_errors, link, precoder.modulo)
        key = "per draw", precoder.modulo, precision, *sent.shapes
        errors, is_valid, truncated = run(step, key, draws._replace(estimate=None), sent, no)

        threshold = _WORTH_WEIGHING * mixture.proposal.scale
        inputs = (
            errors,
            is_valid & piece.mask(),
            bounds,
            uniforms[2],
            tf.constant(threshold, tf.float64),
        )
        kept, errors = run(_roulette, "roulette", *inputs, xla=False)
        weighted, by_class = (
            [tf.zeros([0], tf.float64)],
            tf.zeros(mixture.proposal.parts.shape, tf.float64),
        )
        indices = tf.where(kept)
        for start in range(0, len(indices), _WEIGHED_AT_ONCE):
            chunk = indices[start : start + _WEIGHED_AT_ONCE, 0]
            own, attributed = mixture.weigh(tilted, errors, chunk)
            weighted.append(own)
            by_class += attributed
        return (
            tf.scatter_nd(indices, tf.concat(weighted, 0), [piece.size]),
            is_valid,
            truncated,
            by_class,
        )


@functools.lru_cache(1024)
def _mixture(proposal: str, num_users: int, num_antennas: int) -> tilting.Mixture:
    return tilting.Mixture(Proposal.parse(proposal), num_users, num_antennas)


def _white_draws(
    link: Link, count: int, precision: str, *position: tf.Tensor
) -> tuple[Draws, tf.Tensor]:
    """Draws whose `estimate`, if any, exceeds the channel by a matrix of unit variance."""
    law = link.law if link.law.zeta_db is None else dataclasses.replace(link.law, zeta_db=0.0)
    return draw(dataclasses.replace(link, law=law), count, precision, *position), spare_uniforms(
        3, count, *position
    )


def _tilted_draws(
    zeta_db: float | None, white: Draws, components: tilting.Components
) -> tuple[Draws, tf.Tensor, tf.Tensor]:
    """With CSI error it is the estimate that is made bad, and the channel is drawn given it."""
    tilted, bounds = tilting.tilt(white.channel, components)
    if zeta_db is None:
        return white._replace(channel=tilted), tilted, bounds
    variance = 10 ** (-zeta_db / 10)
    channel = (tilted + variance**0.5 * (white.estimate - white.channel)) / (1 + variance) ** 0.5
    return white._replace(channel=channel, estimate=(1 + variance) ** 0.5 * tilted), tilted, bounds


def _expected_errors(link: Link, modulo: bool, *inputs: Any) -> tuple[tf.Tensor, ...]:
    errors, *others = errors_per_draw(*inputs, qams=link.qams, modulo=modulo, estimator="analytic")
    return tf.cast(errors["expected_errors"], tf.float64), *others


def _roulette(
    errors: tf.Tensor,
    counts: tf.Tensor,
    bounds: tf.Tensor,
    uniforms: tf.Tensor,
    threshold: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Which draws to weigh, and their errors over the chance of that, which keeps the mean."""
    most = tf.where(counts, errors * bounds, tf.zeros([], errors.dtype))
    threshold = tf.where(threshold > 0, threshold, tf.reduce_mean(most))  # A first pilot has none.
    chances = tf.minimum(tf.math.divide_no_nan(most, threshold), 1)
    return uniforms < chances, tf.math.divide_no_nan(errors, chances)


def _pack(
    sizes: dict[str, int],
    mask: tf.Tensor,
    is_valid: tf.Tensor,
    errors: tf.Tensor,
    truncated: tf.Tensor,
) -> tf.Tensor:
    return packed_sums(
        mask, is_valid, sizes, {"expected_errors": errors}, truncated, is_weighted=True
    )
