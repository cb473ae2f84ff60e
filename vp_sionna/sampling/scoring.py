"""From what is sent to each draw's terms of the measures, in the real form with the batch last."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from vp_sionna.backend.elementwise import column, matvec, sum_rows
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.backend.slices import in_slices
from vp_sionna.lattice.capacity import dirty_paper_capacity
from vp_sionna.lattice.real_form import per_stream, per_user
from vp_sionna.receiving.effective_noise import effective_noise
from vp_sionna.receiving.shaping import Prior
from vp_sionna.sampling import estimators
from vp_sionna.sampling.draws import Draws
from vp_sionna.sampling.sums import DrawSizes, packed_sums
from vp_sionna.spec.measures import BY_USER, declared
from vp_sionna.spec.qam import Qam

Qams = tuple[Qam, ...]


class Transmission(NamedTuple):
    """Stream k is received as gain_k (H v)_k, in noise of variance gamma_k no."""

    v: tf.Tensor
    """The transmit vectors before they are normalised, [2M, F, C]."""
    gain: tf.Tensor | None
    gamma: tf.Tensor
    cost: tf.Tensor
    """gamma without the gain that a shaped receiver takes out, [1 or U or K, F, C]."""
    truncated: tf.Tensor
    """1 where the search was cut short, and else 0, [F, C]."""
    nodes: tf.Tensor
    """The nodes that the search visited, [F, C]."""
    interference: tf.Tensor | None = None
    """The residual interference, [U, F, C], for measures that need LLRs."""
    power: tf.Tensor | None = None
    """The mean of |s + tau t|^2, which shaped receivers need, [U, 1 or F, C]."""


class Reception:
    """What the users get in C draws. The measures are written in its terms."""

    def __init__(
        self, qams: Qams, modulo: bool, draws: Draws, sent: Transmission, no: tf.Tensor
    ) -> None:
        self._qams, self._modulo, self._draws, self._sent = qams, modulo, draws, sent
        self._no = no
        z = matvec(draws.channel, sent.v, transposed=True)
        self._z = z = z if sent.gain is None else z * sent.gain
        self._root_noise = root_noise = tf.sqrt(sent.gamma * tf.cast(no / 2, z.dtype))
        self._position = cpu_barrier(_by_stream(qams, lambda qam: z / qam.spacing + qam.size / 2))
        self._deviation = cpu_barrier(_by_stream(qams, lambda qam: root_noise / qam.spacing))

    @functools.cached_property
    def errors_by_symbol(self) -> tf.Tensor:
        """The wrong bits, [U, F, C]."""
        if self._sent.power is not None:
            return per_user(self._with_prior(estimators.shaped_counted_errors, self._received))
        noisy = self._position + self._deviation * self._draws.noise
        return per_user(self._estimate(estimators.counted_errors, noisy))

    @functools.cached_property
    def errors_by_block(self) -> tf.Tensor:
        """Their sum over each user's vectors, [U, C]."""
        return cpu_barrier(sum_rows(tf.transpose(self.errors_by_symbol, [1, 0, 2])))

    @functools.cached_property
    def expected_errors(self) -> tf.Tensor:
        """The mean of the wrong bits over the noise, [K, F, C]."""
        if self._sent.power is not None:
            return self._with_prior(estimators.shaped_expected_errors, self._z, self._root_noise)
        return self._estimate(estimators.expected_errors, self._position, self._deviation)

    @functools.cached_property
    def lost_bits(self) -> tf.Tensor:
        """What the LLRs leave open, [K, F, C]."""
        if self._sent.power is not None:
            return self._with_prior(estimators.shaped_lost_bits, self._received)
        return self._estimate(estimators.lost_bits, self._received, self._no_eff)

    @property
    def capacity(self) -> tf.Tensor:
        """The sum capacity of each draw's true channel, [C]."""
        return self._draws.capacity

    @property
    def gamma(self) -> tf.Tensor:
        """The users' mean of it, [F, C]."""
        return sum_rows(self._sent.cost) / self._sent.cost.shape[0]

    @property
    def nodes(self) -> tf.Tensor:
        """[F, C]"""
        return self._sent.nodes

    def total(self, values: tf.Tensor) -> tf.Tensor:
        """Return each draw's sum, [C]."""
        values = cpu_barrier(sum_rows(values))
        return values if values.shape.rank == 1 else self.total(values)

    def count(self, errors: tf.Tensor) -> tf.Tensor:
        """Return how many of each draw's `errors` are not zero, [C]."""
        return self.total(tf.minimum(errors, 1))

    def terms(self, measures: tuple[str, ...]) -> tuple[dict[str, tf.Tensor], tf.Tensor, tf.Tensor]:
        """Return each draw's terms by their sum's name, whether it is valid, and its truncated
        vectors.

        A term is [C], or [U, C] if its name starts with user_.
        """
        terms = {x.sum: x.per_draw(self) for x in declared(measures).values()}
        probe = sum(terms.values(), sum_rows(sum_rows(self._position + self._deviation)))
        for measure in declared(measures).values() if BY_USER in measures else ():
            if measure.per_stream:
                own = tf.reduce_sum(measure.per_stream(self), 1)
                terms[f"user_{measure.sum}"] = (
                    per_user(own) if own.shape[0] > len(self._qams) else own
                )
        return terms, cpu_barrier(tf.math.is_finite(probe)), sum_rows(self._sent.truncated)

    @functools.cached_property
    def _received(self) -> tf.Tensor:
        return cpu_barrier(self._z + self._root_noise * self._draws.noise)

    @functools.cached_property
    def _no_eff(self) -> tf.Tensor:
        gamma, variance = self._sent.gamma[: len(self._qams)], self._draws.error_variance
        if variance is not None:
            variance = variance[:, None]
        no = tf.cast(self._no, gamma.dtype)
        no_eff = effective_noise(gamma, no, self._sent.interference, variance)
        return cpu_barrier(per_stream(no_eff))

    def _with_prior(self, estimator: Callable, *inputs: tf.Tensor) -> tf.Tensor:
        def estimate(*sliced: tf.Tensor) -> tf.Tensor:
            *others, power = sliced
            return _by_stream(self._qams, lambda qam: estimator(*others, Prior.of(power, qam)))

        inputs = *inputs, self._no_eff, self._draws.pam_indices, per_stream(self._sent.power)
        return cpu_barrier(in_slices(estimate, demapper_values(self._qams, True), *inputs))

    def _estimate(self, estimator: Callable, *inputs: tf.Tensor) -> tf.Tensor:
        def estimate(*sliced: tf.Tensor) -> tf.Tensor:
            return _by_stream(self._qams, lambda qam: estimator(*sliced, qam, self._modulo))

        values = demapper_values(self._qams, False)
        return cpu_barrier(in_slices(estimate, values, *inputs, self._draws.pam_indices))


def demapper_values(qams: Qams, has_prior: bool) -> int:
    """Return about how many values the receivers hold per vector, as they weigh each amplitude."""
    amplitudes = 2 * len(qams) * sum(qam.size for qam in set(qams))
    return amplitudes * (32 if has_prior else 12)


def sent_symbols(pam_indices: tf.Tensor, qams: Qams) -> tf.Tensor:
    """Return the real symbols with these `pam_indices`, [K, F, C]."""
    return cpu_barrier(
        _by_stream(qams, lambda qam: (pam_indices - (qam.size - 1) / 2) * qam.spacing)
    )


def sum_capacity(channel: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """Return `Draws.capacity`. It takes more work than most searches, so all curves share it."""
    return tf.cast(dirty_paper_capacity(channel, no), channel.dtype)


def score(
    qams: Qams,
    modulo: bool,
    measures: tuple[str, ...],
    draws: Draws,
    sent: Transmission,
    no: tf.Tensor,
    mask: tf.Tensor,
) -> tf.Tensor:
    """Return the `packed_sums` of the draws in `mask`."""
    terms, is_valid, truncated = Reception(qams, modulo, draws, sent, no).terms(measures)
    return packed_sums(
        mask, is_valid, draw_sizes(qams, draws.pam_indices.shape[1]), terms, truncated
    )


def draw_sizes(qams: Qams, block_length: int) -> DrawSizes:
    bits = tuple(block_length * qam.num_bits_per_symbol for qam in qams)
    return {"vectors": block_length, "bits": sum(bits), "blocks": len(qams), "user_bits": bits}


def _by_stream(qams: Qams, function: Callable[[Qam], tf.Tensor]) -> tf.Tensor:
    """Return each stream's row of `function` at its user's constellation."""
    first, *others = dict.fromkeys(qams)
    values = function(first)
    for qam in others:
        is_own = column([own == qam for own in 2 * qams], values, rank=3) > 0
        values = tf.where(is_own, function(qam), values)
    return values
