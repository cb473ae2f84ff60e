"""Takes a terminal's phase, frequency and timing offsets out of its resource grid.

Together they turn the element at symbol t and subcarrier f by a plane of phases, a + b t + c f.
The pilots give its three coefficients, and the data refine them. A coefficient that is not clearly
there is taken for 0, so that a still link does not pay for the noise of its estimate.

Gradients treat the plane as a constant.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import xla_barrier
from vp_sionna.lattice.real_form import scale, squared, through
from vp_sionna.receiving.phase_slopes import (
    CLEAR_EVIDENCE,
    ROUNDING,
    fit_slopes,
    pilot_centres,
    rotated,
)
from vp_sionna.receiving.small_matrices import inverse

# Each pass at least doubles the stretch of symbols whose phase is known well enough to use them,
# so these reach across a slot of 14 from two adjacent pilot symbols.
_DATA_PASSES = 4
# Coefficients that are followed by mistake may each add about this share to a still link's noise,
# on average. That is 0.004 dB.
_STILL_LINK_LOSS = 1e-3
_TINY = 1e-10


class Places(NamedTuple):
    """The OFDM symbol and the subcarrier of each element. Guard and DC carriers are counted."""

    pilots: np.ndarray
    """The OFDM symbol and the subcarrier of each pilot, [2, P]."""
    data: np.ndarray
    """The OFDM symbol and the subcarrier of each data element, [2, n]."""


class _Estimate(NamedTuple):
    """K coefficients of each of N planes."""

    mean: tf.Tensor
    """The estimated coefficients, [B, N, K]."""
    covariance: tf.Tensor
    """The covariance of their errors, [B, N, K, K]."""


class _PilotEvidence(NamedTuple):
    """The pilots' Gaussian likelihood of those coefficients."""

    mean: tf.Tensor
    information: tf.Tensor
    """The inverse of the covariance."""

    def score(self, plane: tf.Tensor) -> tf.Tensor:
        """Return the gradient of the log-likelihood."""
        return through(self.information, self.mean - plane)

    def log_likelihood(self, plane: tf.Tensor) -> tf.Tensor:
        return -tf.reduce_sum((self.mean - plane) * self.score(plane), -1) / 2


def align_antennas(
    heard: tf.Tensor,
    data: tf.Tensor,
    no: tf.Tensor,
    values: np.ndarray,
    places: Places,
    spacing: tf.Tensor,
    regularization: tf.Tensor | None,
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return `heard` [B, N, P] and `data` [B, N, n] without the offsets of each of N antennas.

    The third result [B, N, 1] is the variance that the estimate adds to the phase of the data.
    Each antenna hears one stream, whose pilots have the `values` [N, P] and whose constellation
    has the `spacing` [N, 1]. The thermal noise `no` is [B, N].

    A classic link with a search gives its `regularization`. There a CSI error turns the linear
    pilots more than the perturbed data, which avoid the channel's weak directions. So where the
    pilots' crosstalk is clearly more than a leak, a turn that it explains is taken for none.
    """
    energy, matched = abs(values) ** 2, tf.stop_gradient(heard) * values.conj()
    fit = fit_slopes(matched[:, :, None], energy[:, None], places.pilots, tf.stop_gradient(no))
    gain = fit.gains[..., 0]
    size = tf.maximum(tf.abs(gain), _TINY * tf.sqrt(fit.noise))
    noise = fit.noise / tf.square(size)
    # At the centre of the pilots, the phase is independent of the slopes.
    phase_variance = noise / (2 * energy.sum(-1))
    mean = tf.concat([tf.math.angle(gain)[..., None], fit.slopes], -1)
    information = tf.pad(fit.information, [[0, 0], [0, 0], [1, 0], [1, 0]])
    information += np.diag([1.0, 0, 0]) / phase_variance[..., None, None]

    on_pilots, on_data = (_basis(energy, places.pilots, x) for x in places)
    from_pilots = if_still = _PilotEvidence(mean, information)
    if regularization is not None:
        crosstalk = _foreign_crosstalk(heard, fit.noise, energy, regularization) / tf.square(size)
        if_still = _widened(from_pilots, crosstalk, on_data)
    z = scale(tf.stop_gradient(data), 2 * np.pi / spacing / size[..., None])
    highest_coherence = tf.exp(-tf.square(np.pi / spacing) * noise[..., None])
    refined, z = _refined(from_pilots, z, on_data, highest_coherence)

    def log_likelihood(plane: tf.Tensor) -> tf.Tensor:
        from_data = _grid_likelihood(rotated(z, -_phases(plane, on_data)))
        is_still = tf.reduce_all(tf.equal(plane, 0), -1)
        return from_data + tf.where(
            is_still, if_still.log_likelihood(plane), from_pilots.log_likelihood(plane)
        )

    plane = _clear_part(refined, log_likelihood, on_data, noise)
    is_followed = tf.abs(tf.sign(plane))
    added_variance = tf.reduce_sum(_phase_variances(refined, on_data) * is_followed, -1, True)
    pilot_phases, data_phases = (_phases(plane, x) for x in (on_pilots, on_data))
    return rotated(heard, -pilot_phases), rotated(data, -data_phases), added_variance


def align_terminals(
    heard: tf.Tensor, data: tf.Tensor, no: tf.Tensor, values: np.ndarray, places: Places
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return `heard` [B, R, A, P] and `data` [B, R, A, n] without the offsets of R terminals.

    The A antennas of each share an oscillator, and may hear any mixture of its streams. The data
    then lie on no grid, so only the pilots count, whose `values` are [R, A, P]. `no` is [B, R, A].
    """
    num_terminals, num_antennas, num_pilots = values.shape
    energy, fixed = abs(values) ** 2, tf.stop_gradient(heard)
    by_path = [-1, num_terminals, num_antennas**2, num_pilots]
    matched = tf.reshape(fixed[:, :, :, None] * values.conj()[:, None], by_path)
    no = tf.reduce_mean(tf.stop_gradient(no), -1)
    fit = fit_slopes(matched, np.tile(energy, [1, num_antennas, 1]), places.pilots, no)
    power = tf.reduce_sum(squared(fit.gains), -1) / num_antennas

    on_pilots, on_data = (_basis(energy.sum(1), places.pilots, x)[:, 1:] for x in places)
    estimate = _Estimate(fit.slopes, inverse(fit.information))
    log_likelihood = _PilotEvidence(fit.slopes, fit.information).log_likelihood
    slopes = _clear_part(estimate, log_likelihood, on_data, fit.noise / power)
    pilot_phases, data_phases = (_phases(slopes, x)[:, :, None] for x in (on_pilots, on_data))
    own_paths = rotated(fixed * values.conj(), -pilot_phases)
    phase = tf.math.angle(tf.reduce_sum(own_paths, [2, 3], keepdims=True))
    return rotated(heard, -pilot_phases - phase), rotated(data, -data_phases - phase)


def _basis(energy: np.ndarray, pilot_places: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return 1, t and f at the `places`, [N, 3, n], counted from the centre of the pilots.

    An axis along which the pilots with this `energy` [N, P] do not spread gets zeros.
    """
    distances = places - pilot_centres(energy, pilot_places)[..., None]
    is_spread = np.array([np.ptp(pilot_places[:, own > 0], axis=1) > 0 for own in energy])
    return np.concatenate([np.ones_like(distances[:, :1]), distances * is_spread[..., None]], 1)


def _phases(coefficients: tf.Tensor, basis: np.ndarray) -> tf.Tensor:
    """Return the planes with these `coefficients` [..., N, K] on a `basis` [N, K, n]."""
    return tf.add_n([coefficients[..., k, None] * basis[:, k] for k in range(basis.shape[1])])


def _phase_variances(estimate: _Estimate, basis: np.ndarray) -> tf.Tensor:
    """Return the mean variance [B, N, K] that each coefficient gives the phases on a `basis`."""
    variances = tf.reduce_sum(estimate.covariance * np.eye(basis.shape[1]), -1)
    return variances * np.mean(basis**2, -1)


def _foreign_crosstalk(
    heard: tf.Tensor, no: tf.Tensor, energy: np.ndarray, regularization: tf.Tensor
) -> tf.Tensor:
    """Return the power gain [B, N] from another stream's pilots, or 0 if leakage may explain it."""
    is_silent = energy == 0
    excess = tf.reduce_sum((squared(heard) - no[..., None]) * is_silent, -1)
    num_silent = np.maximum(is_silent.sum(-1), 1)
    excess /= num_silent
    # The precoder's own leak and the sampling error are about exponential, with this mean.
    usual_excess = regularization * no + no / np.sqrt(num_silent)
    is_foreign = xla_barrier(excess > CLEAR_EVIDENCE / 2 * usual_excess)
    pilot_energy = energy.sum(-1) / np.count_nonzero(energy, -1)
    return tf.stop_gradient(tf.where(is_foreign, excess / pilot_energy, tf.zeros_like(excess)))


def _widened(evidence: _PilotEvidence, crosstalk: tf.Tensor, basis: np.ndarray) -> _PilotEvidence:
    """Allow for an error on a stream's own path that is as strong as its `crosstalk`.

    Half of that power is in the phase. It may vary over frequency, and does not vary in time.
    """
    spreads = np.mean(basis**2, -1)
    shares = np.divide([0.5, 0, 0.5], spreads, out=np.zeros_like(spreads), where=spreads > 0)
    added = crosstalk[..., None, None] * (shares[..., None] * np.eye(3))
    return evidence._replace(information=inverse(inverse(evidence.information) + added))


def _refined(
    from_pilots: _PilotEvidence,
    z: tf.Tensor,
    basis: np.ndarray,
    highest_coherence: tf.Tensor,
) -> tuple[_Estimate, tf.Tensor]:
    """Add what the data show of the plane, by Fisher scoring, and return z with a refined gain.

    The data z [B, N, n] are scaled so that each axis is an odd multiple of pi plus an error e,
    whatever was sent. With the coherence r = E cos(e), sin(e) has the variance (1 - r^4) / 2, and a
    small shift d moves its mean by r d. So it measures the shift without a decision. Its weight
    fades where the noise, or the uncertainty of the estimate itself, blurs the grid.
    """
    rows = range(basis.shape[1])
    pilot_covariance = inverse(from_pilots.information)
    pilot_gain_variance = pilot_covariance[..., 0, 0]  # A gain's size is as uncertain as its phase.

    def one_pass(
        mean: tf.Tensor, covariance: tf.Tensor, log_gain: tf.Tensor, gain_variance: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        aligned = scale(rotated(z, -_phases(mean, basis)), tf.exp(-log_gain)[..., None])
        real, imaginary = tf.math.real(aligned), tf.math.imag(aligned)
        # A gain shifts each axis in proportion to itself, and a phase in proportion to the other.
        axes, levers = tf.stack([real, imaginary]), tf.stack([-imaginary, real])
        phase_variance = tf.add_n([_phases(covariance[:, :, k], basis) * basis[:, k] for k in rows])
        blur = tf.square(levers) * phase_variance + tf.square(axes) * gain_variance[..., None]
        sharpness = tf.exp(-blur / 2)
        coherence = sharpness * tf.minimum(_coherence(axes, sharpness), highest_coherence)
        weights = 2 * coherence / tf.maximum(1 - tf.square(tf.square(coherence)), ROUNDING)
        shifts, precisions = weights * -tf.sin(axes), weights * coherence

        scores = tf.reduce_sum(shifts * levers, 0)
        curvatures = tf.reduce_sum(precisions * tf.square(levers), 0)
        score = tf.stack([tf.reduce_sum(scores * basis[:, k], -1) for k in rows], -1)
        information = tf.stack(
            [tf.reduce_sum((curvatures * basis[:, k])[:, :, None] * basis, -1) for k in rows], -1
        )
        covariance = inverse(from_pilots.information + information)
        mean += through(covariance, score + from_pilots.score(mean))

        gain_score = tf.reduce_sum(shifts * axes, [0, 3]) - log_gain / pilot_gain_variance
        gain_information = tf.reduce_sum(precisions * tf.square(axes), [0, 3])
        gain_variance = 1 / (gain_information + 1 / pilot_gain_variance)
        return mean, covariance, log_gain + gain_variance * gain_score, gain_variance

    # Unrolled, the passes would take XLA several times as long to compile.
    start = from_pilots.mean, pilot_covariance, 0 * pilot_gain_variance, pilot_gain_variance
    mean, covariance, log_gain, _ = tf.while_loop(
        lambda *_: True, one_pass, start, maximum_iterations=_DATA_PASSES
    )
    return _Estimate(mean, covariance), scale(z, tf.exp(-log_gain)[..., None])


def _coherence(axes: tf.Tensor, sharpness: tf.Tensor) -> tf.Tensor:
    """Return the coherence [B, N, 1] that the `axes` [2, B, N, n] would have without their blur.

    It is a least-squares fit less one standard error, so that mere noise seldom passes for a grid.
    """
    total = tf.reduce_sum(tf.square(sharpness), [0, 3]) + _TINY
    fitted = tf.reduce_sum(sharpness * -tf.cos(axes), [0, 3]) / total
    return tf.maximum(fitted - tf.math.rsqrt(2 * total), 0)[..., None]


def _grid_likelihood(z: tf.Tensor) -> tf.Tensor:
    """Return the log-likelihood that z [..., n], scaled as for `_refined`, is near the grid.

    The errors get the best von Mises distribution, whose concentration is nearly
    r (2 - r^2) / (1 - r^2) at the coherence r. The log-likelihood per axis is the integral of that.
    """
    mean_cosine = -tf.reduce_mean(tf.cos(tf.math.real(z)) + tf.cos(tf.math.imag(z)), -1) / 2
    standard_error = (4 * z.shape[-1]) ** -0.5
    r_squared = tf.square(tf.maximum(mean_cosine - standard_error, 0))
    return z.shape[-1] * (r_squared - tf.math.log1p(-r_squared))


def _clear_part(
    estimate: _Estimate,
    log_likelihood: Callable[[tf.Tensor], tf.Tensor],
    basis: np.ndarray,
    noise: tf.Tensor,
) -> tf.Tensor:
    """Return the coefficients [B, N, K], given that those which are not clearly there are 0.

    Each one that is kept must raise twice the `log_likelihood` by a threshold T, which happens on a
    still link with a chance below exp(-T / 2). Its error then adds a share `cost` to the `noise`
    [B, N] of the data on this `basis`. So a costly one, such as a slope that is extrapolated from
    adjacent pilot symbols, has a higher threshold.
    """
    size = basis.shape[1]
    cost = _phase_variances(estimate, basis) / noise[..., None]
    thresholds = tf.maximum(2 * tf.math.log(cost / _STILL_LINK_LOSS), CLEAR_EVIDENCE)

    is_kept = np.array(list(itertools.product([0.0, 1.0], repeat=size)))[:, None, None]
    mean, covariance = estimate
    for k in range(size):  # Condition each choice of coefficients on those that it drops.
        regression = xla_barrier(
            covariance[..., k] / covariance[..., k, k, None] * (1 - is_kept[..., k, None])
        )
        mean = mean - regression * mean[..., k, None]
        covariance = covariance - regression[..., None] * covariance[..., None, k, :]
    candidates = xla_barrier(mean * is_kept)
    evidence = 2 * log_likelihood(candidates)
    best = xla_barrier(tf.argmax(evidence - tf.reduce_sum(thresholds * is_kept, -1), 0))
    is_best = tf.one_hot(best, len(is_kept), axis=0, dtype=candidates.dtype)
    return xla_barrier(tf.reduce_sum(candidates * is_best[..., None], 0))
