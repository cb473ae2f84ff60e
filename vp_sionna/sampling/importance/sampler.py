"""Samples precoders on channels that are drawn to be bad, and weighs their errors back."""

import dataclasses
import functools
import math
from typing import NamedTuple, cast

import numpy as np
import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.channels.fading import error_variances
from vp_sionna.channels.randomness import SPARE
from vp_sionna.lattice.factorization import Reduction
from vp_sionna.lattice.real_form import real_channel
from vp_sionna.sampling import SamplePoint, costs, sending
from vp_sionna.sampling.devices import CPU
from vp_sionna.sampling.draws import Draws, draw
from vp_sionna.sampling.importance import tilting
from vp_sionna.sampling.importance.densities import bytes_to_weigh, weigh, weighted_sums
from vp_sionna.sampling.importance.proposal import Proposal
from vp_sionna.sampling.philox import Streams
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.sampling.scoring import Qams, Reception, Transmission, draw_sizes
from vp_sionna.sampling.sizing import Sizing, SubBatch
from vp_sionna.sampling.sums import counted_draws, unpacked
from vp_sionna.spec.link import Link
from vp_sionna.spec.measures import OPTIONAL

_ROUNDS, _ROUND_VECTORS, _LEAST_ROUND_DRAWS = 2, 20_000, 2000
_QUICK_ROUND_WORK = 500_000_000  # A round beyond this work is no longer than the point's budget.
_FIRST_ROUND_DRAW = 2**45  # Beyond any budget, so that no draw of the adaptation is used again.
_PROBES, _LEAST_PROBES, _MOST_PROBE_ENTRIES = 200, 15, 200 * 16 * 16
_DECAYS = 5  # Combinations are drawn until their error probability has fallen by e^-5.


class Adapted(NamedTuple):
    """What the adaptation finds for a point, by the names of its columns."""

    proposal: str
    floor_weight: float


class ImportanceSampler(PrecoderSampler):
    """Each point has its own proposal, and so its own channels."""

    def adapt(self, point: SamplePoint, max_draws: int) -> Adapted:
        """Fit the proposal of `point` in a few short rounds, which are never compiled."""
        link, no, curve = self._link, point.snr.no or 1.0, self._curves[point.curve]
        has_floor, disturbance = curve.can_have_floor, no + float(error_variances(link).min())
        options = curve.options
        # The loading adds alpha |a|^2 to the energy of a^H h, which makes a long combination
        # harmless. So does a floor, which outweighs it.
        alpha = options.regularization * link.num_users * (no + options.csi_error_variance)
        size = max(qam.size for qam in link.qams)
        largest_norm = 2 * _DECAYS * size**2 * disturbance / alpha if alpha else math.inf
        proposal = Proposal.flat(link.num_users, no, 0 if has_floor else largest_norm)
        for number in range(_ROUNDS):
            point = point._replace(proposal=str(proposal), is_compiled=False)
            proposal = proposal.adapted(*self._adaptation_round(point, number, max_draws))
        if not has_floor:
            return Adapted(str(proposal), 0.0)
        # The inverse of this eigenvalue of h h^H lifts the noise to the constellation's spacing.
        eigenvalue = 2 * link.num_users * disturbance / min(qam.spacing for qam in link.qams) ** 2
        text = str(proposal.watching_for_floor(link.num_users, eigenvalue))
        return Adapted(text, _typical_weight(text, link, eigenvalue))

    def _adaptation_round(
        self, point: SamplePoint, number: int, max_draws: int
    ) -> tuple[np.ndarray, float]:
        """Return each class's part of the errors, and the sum of their squares."""
        link, precoder = self._link, self._curves[point.curve].precoder
        quick = _QUICK_ROUND_WORK // costs.work_per_draw(precoder, link, ())
        wanted = max(_ROUND_VECTORS // link.block_length, _LEAST_ROUND_DRAWS)
        count, start = min(wanted, max(quick, max_draws)), _FIRST_ROUND_DRAW * (number + 1)

        def run(sizing: Sizing) -> tuple[np.ndarray, float]:
            by_class, squares = 0.0, 0.0
            for first in range(start, start + count, sizing.width):
                drawn = range(first, min(first + sizing.width, start + count))
                with self._memory_for([point]):
                    sums, attributed = self._weighted(SubBatch(first, 1, len(drawn), drawn), point)
                by_class += attributed
                squares += unpacked(sums.numpy())["expected_errors_sq"].sum()
            return np.asarray(by_class), squares

        # With these sizes, the proposal depends neither on the device nor on the batch size.
        fitting = CPU.sub_batch_bytes // self._bytes_per_draw(point)
        sizing = Sizing(costs.default_batch(link)).within(fitting)
        return self._within_memory(0, count, sizing, run)

    def _bytes_per_draw(self, point: SamplePoint) -> int:
        """A draw is also held before it is tilted, and may be reduced to find its weight."""
        size = super()._bytes_per_draw(point)
        if self._curves[point.curve].can_have_floor:
            return 3 * size // 2
        return 2 * size + 32 * self._link.num_antennas * (2 * self._link.num_users) ** 2

    def _can_loop(self, point: SamplePoint) -> bool:
        return False  # The number of draws that are weighed depends on the data.

    def _sample_sub_batch(self, sub_batch: SubBatch, points: list[SamplePoint]) -> list[tf.Tensor]:
        return [self._weighted(sub_batch, point)[0] for point in points]

    def _weighted(self, sub_batch: SubBatch, point: SamplePoint) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the `packed_sums`, and each class's part of the errors."""
        link, curve, steps = self._link, self._curves[point.curve], self._steps(point)
        mixture = _mixture(point.proposal, link.num_users)
        white, uniforms = steps.draw(
            _white_draws, self._unit_error_link, point.precision, self._seed, sub_batch
        )
        # The noise is integrated out, which leaves its draws free for this.
        components = mixture.components(uniforms, white.noise[:, 0])
        draws, tilted, bounds = steps.run(_tilted_draws, (link.zeta_db,), white, components)

        no = tf.constant(point.snr.no, tf.float64)
        factored = steps.factorize(curve, draws, no)
        sent = self._send(steps, curve, sub_batch, draws, factored)
        candidates = tilted[:0]
        if mixture.num_far:  # The short combinations of a channel are in its reduced basis.
            if not (isinstance(factored, sending.Factored) and curve.options.is_reduced):
                options = dataclasses.replace(curve.options.for_factors(), reduction="lll")
                factored = steps.run(sending.factorize, (options,), draws.known_channel, no)
            candidates = cast(Reduction, factored.factors.reduction).inverse
        further = tuple(x for x in self._measures if x in OPTIONAL)
        settings = link.qams, curve.precoder.modulo, ("ber", *further)
        scored = steps.run(_scored, settings, draws.for_receivers(self._with_llrs), sent, no)
        at_once = self._device.weighing_bytes // bytes_to_weigh(link, mixture.proposal)
        return weighted_sums(
            mixture,
            draw_sizes(link.qams, link.block_length),
            further,
            max(at_once, 1),
            counted_draws(sub_batch),
            *(tilted, bounds, uniforms, components.is_far, components.integers),
            *(components.is_plain, candidates, *scored),
        )

    @functools.cached_property
    def _unit_error_link(self) -> Link:
        """Its `estimate`, if any, exceeds the channel by a matrix of unit variance."""
        return dataclasses.replace(self._link, zeta_db=None if self._link.zeta_db is None else 0.0)


@functools.lru_cache(1024)
def _mixture(proposal: str, num_users: int) -> tilting.Mixture:
    return tilting.Mixture(Proposal.parse(proposal), num_users)


@standard_rules()
def _typical_weight(proposal: str, link: Link, eigenvalue: float) -> float:
    """Return the median weight of Rayleigh channels with their least eigenvalue lowered."""
    affordable = _MOST_PROBE_ENTRIES // (link.num_users * link.num_antennas)
    shape = min(_PROBES, max(affordable, _LEAST_PROBES)), link.num_users, link.num_antennas, 2
    white = np.random.default_rng(0).normal(size=shape) @ [0.5**0.5, 0.5**0.5 * 1j]
    left, values, right = np.linalg.svd(white, full_matrices=False)
    values[:, -1] = np.minimum(values[:, -1], eigenvalue**0.5)
    channel = real_channel(tf.constant(left * values[:, None] @ right))
    weights, _ = weigh(channel, channel[:0], *_mixture(proposal, link.num_users).density_tables)
    return float(f"{np.median(weights):.2g}")


def _white_draws(
    link: Link, count: int | tf.Tensor, precision: str, seed: tf.Tensor, first: tf.Tensor
) -> tuple[Draws, tf.Tensor]:
    return draw(link, count, precision, seed, first), Streams(seed, first, count).uniforms(SPARE, 3)


def _tilted_draws(
    zeta_db: float | None, white: Draws, components: tilting.Components
) -> tuple[Draws, tf.Tensor, tf.Tensor]:
    """With CSI error it is the estimate that is made bad, and the channel is drawn given it."""
    tilted, bounds = tilting.tilt(white.channel, components)
    if zeta_db is None:
        return white._replace(channel=tilted), tilted, bounds
    variance = 10 ** (-zeta_db / 10)
    channel = (tilted + variance**0.5 * (white.estimate - white.channel)) / (1 + variance) ** 0.5
    known = None if white.error_variance is None else variance * white.error_variance
    draws = white._replace(channel=channel, estimate=(1 + variance) ** 0.5 * tilted)
    return draws._replace(error_variance=known), tilted, bounds


def _scored(
    qams: Qams,
    modulo: bool,
    measures: tuple[str, ...],
    draws: Draws,
    sent: Transmission,
    no: tf.Tensor,
) -> tuple[tf.Tensor, ...]:
    """Return the expected errors [C], each user's [U or 0, C], the costs [n, C] and the rest."""
    terms, *others = Reception(qams, modulo, draws, sent, no).terms(measures)
    errors = tf.cast(terms.pop("expected_errors"), tf.float64)
    by_user = tf.cast(terms.pop("user_expected_errors", errors[None][:0]), tf.float64)
    return errors, by_user, tf.stack(list(terms.values())) if terms else errors[None][:0], *others
