"""Samples precoders on channels that are drawn to be bad, and weighs their errors back."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.results.tally import Tally
from vp_sionna.sampling import sending
from vp_sionna.sampling.draws import Draws, Link, draw, spare_uniforms
from vp_sionna.sampling.importance import floors, tilting
from vp_sionna.sampling.importance.densities import weighted_sums
from vp_sionna.sampling.importance.proposal import Proposal
from vp_sionna.sampling.points import SamplePoint
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.sampling.sampler import Piece
from vp_sionna.sampling.scoring import draw_sizes, errors_per_draw

_PILOT_ROUNDS, _PILOT_VECTORS, _LEAST_PILOT_DRAWS = 2, 20_000, 2000
_FIRST_PILOT_DRAW = 2**45  # Beyond any budget, so that no pilot is used again.


class ImportanceSampler(PrecoderSampler):
    """Each point has its own proposal, and so its own channels."""

    def adapt(self, point: SamplePoint) -> dict[str, Any]:
        """The columns `proposal` and `floor_weight` of `point`, from pilot rounds."""
        law, no = self._link.law, point.snr.no or 1.0
        precoder = self._curves[point.curve].precoder
        proposal = Proposal.flat(law.num_users, no, floors.largest_norm(precoder, self._link, no))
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
                    sums, attributed = self._weighted(self._runner(piece), piece, point)
                by_class += attributed
                squares += Tally(*sums.numpy()).expected_errors_sq
            proposal = proposal.adapted(np.asarray(by_class), squares)
        if not floors.can_have_floor(precoder):
            return {"proposal": str(proposal), "floor_weight": 0.0}
        eigenvalue = floors.harmful_eigenvalue(self._link, no)
        proposal = proposal.watching_for_floor(law.num_users, eigenvalue)
        weight = floors.typical_weight(_mixture(str(proposal), law.num_users), law, eigenvalue)
        return {"proposal": str(proposal), "floor_weight": weight}

    def _evaluate(
        self, piece: Piece, points: list[SamplePoint], compiler: Executor | None = None
    ) -> list[tf.Tensor]:
        run = self._runner(piece, compiler)
        return [self._weighted(run, piece, point)[0] for point in points]

    def _weighted(self, run: Callable, piece: Piece, point: SamplePoint) -> tuple[Any, Any]:
        """The `packed_sums`, and each class's part of the errors."""
        link, (precoder, precision, _) = self._link, self._curves[point.curve]
        mixture = _mixture(point.proposal, link.law.num_users)
        step: Callable = functools.partial(_white_draws, link, piece.size, precision)
        key: tuple = "white", precision, link.law.zeta_db is None
        white, uniforms = run(
            step,
            key,
            *self._position(piece),
            xla=piece.first < _FIRST_PILOT_DRAW and self._compiles_drawing(piece),
        )
        # The noise is integrated out, which leaves its draws free for this.
        components = mixture.components(uniforms, white.noise[:, 0])
        step = functools.partial(_tilted_draws, link.law.zeta_db)
        draws, tilted, bounds = run(step, ("tilt", precision, link.law.zeta_db), white, components)

        no = tf.constant(point.snr.no, tf.float64)
        factored = self._factored(run, point.curve, draws, no)
        sent = self._send(run, point.curve, draws.cells, *factored)
        candidates = tilted[:0]
        if mixture.num_far:  # The short combinations of a channel are in its reduced basis.
            if not precoder.factor_rule.is_reduced:
                rule = precoder.factor_rule._replace(is_reduced=True)
                step = functools.partial(sending.factorize, rule)
                factored = run(step, (rule, precision), draws.known_channel, no)
            candidates = factored[0].basis.inverse
        step = functools.partial(_expected_errors, link, precoder.modulo)
        key = "per draw", precoder.modulo, precision, *sent.shapes
        scored = run(step, key, draws.for_receivers(), sent, no)
        return weighted_sums(
            mixture,
            draw_sizes(link.qams, link.block_length),
            *(piece.mask(), tilted, bounds, uniforms, components.is_far, components.integers),
            *(candidates, *scored),
        )


@functools.lru_cache(1024)
def _mixture(proposal: str, num_users: int) -> tilting.Mixture:
    return tilting.Mixture(Proposal.parse(proposal), num_users)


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
