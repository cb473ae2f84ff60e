"""Takes a terminal's phase, frequency and timing offsets out of its resource grid.

Together they turn the element at symbol t and subcarrier f by a plane of phases, a + b t + c f.
Each subband has its own phase a, and all share the slopes b and c. The pilots give the plane, and
the data refine it. A part that is not clearly there is taken for 0, so that a still link does not
pay for the noise of its estimate.

Gradients treat the plane as a constant. `despreading.py` and `subbands.py` name the axes.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import current, loop, xla_barrier
from vp_sionna.lattice.real_form import scale, squared
from vp_sionna.receiving.despreading import Pilots, ratio
from vp_sionna.receiving.phase_slopes import (
    CLEAR_EVIDENCE,
    ROUNDING,
    SlopeFit,
    fit_slopes,
    grid_axes,
    phasors,
)

# Each pass at least doubles the stretch of symbols whose phase is known well enough to use them,
# so these reach across a slot of 14 from two adjacent pilot symbols.
_DATA_PASSES = 4
# A part of the plane that is followed by mistake may add about this share to a still link's noise,
# on average. That is 0.004 dB.
_STILL_LINK_LOSS = 1e-3
_TINY = 1e-10
# Which of the phases, the slope over time and the slope over frequency a receiver may follow. With
# either slope, a phase of 0 would be a coincidence.
_CHOICES = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]], float)
# Taylor series of cos(x) and sin(x) / x, in powers of x^2. For |x| <= pi, the rest is below 1e-8.
_COSINE, _SINE = (
    [(-1) ** k / math.factorial(2 * k + odd) for k in reversed(range(10))] for odd in (0, 1)
)


class _Plane(NamedTuple):
    """A plane of phases for each terminal, or some figure for each of its parts."""

    phases: tf.Tensor
    """At the centre of each subband's pilots, [B, R, S]."""
    slopes: tf.Tensor
    """Over time and over frequency, [B, R, 2]."""


class _Estimate(NamedTuple):
    plane: _Plane
    precisions: _Plane
    """The inverse variances of the slopes, and of the phases at the `centres`."""
    centres: tf.Tensor
    """Where a subband's phase is independent of the slopes, [B, R, S, 2]."""
    log_gains: tf.Tensor
    """By how much the pilots' gains are too low, [B, R, S]."""
    gain_precisions: tf.Tensor


class _Geometry:
    """The symbol and the subcarrier of each element, from the centre of its subband's pilots."""

    def __init__(self, pilots: Pilots) -> None:
        self._symbols, self._carriers = grid_axes(pilots)
        places = np.stack(
            np.broadcast_arrays(self._symbols[..., None], self._carriers[:, :, None]), 2
        )
        self.is_data = pilots.subbands.is_data
        """[S, T * W]"""
        self.places = places.reshape(*places.shape[:3], -1)
        """[R, S, 2, T * W]"""
        self.shares = self.is_data.sum(-1) / self.is_data.sum()
        """Each subband's share of the data, [S]."""
        self.spreads = np.sum(self.places**2 * self.is_data[:, None], (1, 3)) / self.is_data.sum()
        """The mean squares of the data's places, [R, 2]."""

    def without(
        self, plane: _Plane, grid: tf.Tensor, log_gains: tf.Tensor | None = None
    ) -> tf.Tensor:
        """Return the `grid` [B, R, A, S, T, W] without the `plane` and any `log_gains`."""
        time_slope, frequency_slope = tf.unstack(plane.slopes[..., None, None], axis=-3)
        by_symbol = phasors(time_slope * -self._symbols - plane.phases[..., None])
        if log_gains is not None:
            by_symbol *= tf.cast(tf.exp(-log_gains), grid.dtype)[..., None]
        by_carrier = phasors(frequency_slope * -self._carriers)
        return grid * by_symbol[..., None, :, :, None] * by_carrier[..., None, :, None, :]

    def axes_without(self, plane: _Plane, z: tf.Tensor, log_gains: tf.Tensor) -> list[tf.Tensor]:
        """Return the same for single antennas, as the two real axes [..., B, R, S, T * W]."""
        shape = [*plane.phases.shape[:-3], -1, z.shape[1], *self.is_data.shape]
        aligned = tf.reshape(self.without(plane, z, log_gains), shape)
        return [tf.math.real(aligned), tf.math.imag(aligned)]


def align_antennas(
    grid: tf.Tensor,
    no: tf.Tensor,
    pilots: Pilots,
    spacing: tf.Tensor,
    regularization: tf.Tensor | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the `grid` [B, R, 1, S, T, W] without the offsets of each of R single antennas.

    The second result [B, R] is the variance that the estimate adds to the phase of the data. Each
    antenna hears one stream, whose constellation has the `spacing` [R, 1]. The thermal noise `no`
    is [B, R].

    A classic link with a search gives its `regularization`. There a CSI error turns the linear
    pilots more than the perturbed data, which avoid the channel's weak directions. So where the
    pilots' crosstalk is clearly more than a leak, a turn that it explains is taken for none.
    """
    fixed, subbands, geometry = tf.stop_gradient(grid), pilots.subbands, _Geometry(pilots)
    fit = fit_slopes(subbands.take(fixed, subbands.pilots), pilots, tf.stop_gradient(no))
    sizes = tf.maximum(tf.abs(fit.gains), _TINY * tf.sqrt(fit.noise)[..., None])
    noise = fit.noise[..., None] / tf.square(sizes)
    from_pilots = _Plane(tf.math.angle(fit.gains), fit.slopes)
    precisions = _Plane(2 * pilots.energy.sum(-1) / noise, fit.precisions)

    z = scale(fixed, (2 * np.pi / spacing / sizes)[:, :, None, :, None, None])
    highest_coherence = tf.exp(-tf.square(np.pi / spacing) * noise)
    estimate = _refined(from_pilots, precisions, z, geometry, highest_coherence)
    mean_noise = tf.reduce_sum(noise * geometry.shares, -1)
    # Subbands are there because their phases are unknown, so those are never taken for 0.
    choices = _CHOICES if subbands.shape[0] == 1 else _CHOICES[1:]
    candidates, thresholds, added_variances = _candidates(estimate, choices, geometry, mean_noise)

    # The refined plane may fit only a part of the data, so each candidate is tried on all of them.
    if_still = precisions
    if regularization is not None:
        crosstalk = _foreign_crosstalk(fit, pilots, tf.stop_gradient(regularization))
        if_still = _widened(precisions, crosstalk[..., None] / tf.square(sizes), geometry)
    is_still = ~choices[:, None, None].any(-1, keepdims=True)
    weights = tf.where(is_still, tf.concat(if_still, -1), tf.concat(precisions, -1))
    misfits = weights * tf.square(tf.concat(candidates, -1) - tf.concat(from_pilots, -1))
    on_data = _grid_likelihood(geometry.axes_without(candidates, z, estimate.log_gains), geometry)
    best = xla_barrier(tf.argmax(2 * on_data - tf.reduce_sum(misfits, -1) - thresholds, 0))
    is_best = tf.one_hot(best, len(choices), axis=0, dtype=no.dtype)
    plane = _Plane(*(tf.reduce_sum(x * is_best[..., None], 0) for x in candidates))
    return geometry.without(plane, grid), tf.reduce_sum(added_variances * is_best, 0)


def align_terminals(grid: tf.Tensor, no: tf.Tensor, pilots: Pilots) -> tf.Tensor:
    """Return the `grid` [B, R, A, S, T, W] without the offsets of R terminals. `no` is [B, R, A].

    The A antennas of each share an oscillator, and may hear any mixture of its streams. The data
    then lie on no grid, so only the pilots count.
    """
    subbands, geometry = pilots.subbands, _Geometry(pilots)
    heard = subbands.take(tf.stop_gradient(grid), subbands.pilots)
    fit = fit_slopes(heard, pilots, tf.reduce_mean(tf.stop_gradient(no), -1))
    num_terminals, num_antennas, num_subbands = grid.shape[1:4]
    power = tf.reduce_sum(squared(fit.gains), -1) / (num_antennas * num_subbands)
    thresholds = _thresholds(geometry.spreads / fit.precisions, fit.noise / power)
    is_clear = tf.square(fit.slopes) * fit.precisions > thresholds
    slopes = xla_barrier(fit.slopes * tf.cast(is_clear, no.dtype))
    by_subband = [-1, num_terminals, num_antennas**2, num_subbands]
    direct_gains = tf.reduce_sum(tf.reshape(fit.gains * pilots.is_direct, by_subband), 2)
    return geometry.without(_Plane(tf.math.angle(direct_gains), slopes), grid)


def _foreign_crosstalk(fit: SlopeFit, pilots: Pilots, regularization: tf.Tensor) -> tf.Tensor:
    """Return the power gain [B, R] from another stream's pilots, or 0 if leakage may explain it."""
    num_groups = np.count_nonzero(pilots.energy, (1, 2))
    num_spare = pilots.values.shape[-1] - num_groups
    excess = fit.unexplained * ratio(np.ones(1), num_spare) - fit.noise
    # The precoder's own leak and the sampling error are about exponential, with this mean.
    usual_excess = fit.noise * (regularization + 1 / np.sqrt(np.maximum(num_spare, 1)))
    is_foreign = xla_barrier(excess > CLEAR_EVIDENCE / 2 * usual_excess)
    return excess * (num_groups / pilots.energy.sum((1, 2))) * tf.cast(is_foreign, excess.dtype)


def _widened(precisions: _Plane, crosstalk: tf.Tensor, geometry: _Geometry) -> _Plane:
    """Allow for an error on a stream's own path that is as strong as its `crosstalk` [B, R, S].

    Half of that power is in the phase. It may vary over frequency, and does not vary in time.
    """
    on_slopes = tf.reduce_mean(crosstalk, -1, True) * ratio(np.array([0, 0.5]), geometry.spreads)
    added_variances = crosstalk / 2, on_slopes
    return _Plane(*(1 / (1 / x + added) for x, added in zip(precisions, added_variances)))


def _refined(
    from_pilots: _Plane,
    pilot_precisions: _Plane,
    z: tf.Tensor,
    geometry: _Geometry,
    highest_coherence: tf.Tensor,
) -> _Estimate:
    """Add what the data show of the plane and the gains, by Fisher scoring.

    The grid z is scaled so that each axis of its data is an odd multiple of pi plus an error e,
    whatever was sent. With the coherence r = E cos(e), sin(e) has the variance (1 - r^4) / 2, and a
    small shift d moves its mean by r d. So it measures the shift without a decision. Its weight
    fades where the noise, or the uncertainty of the estimate itself, blurs the grid.
    """
    places = geometry.places

    def one_pass(_: int | tf.Tensor, old: _Estimate) -> _Estimate:
        axes = xla_barrier(tf.stack(geometry.axes_without(old.plane, z, old.log_gains)))
        # A gain shifts each axis in proportion to itself, and a phase in proportion to the other.
        levers = tf.stack([-axes[1], axes[0]])
        distances = places - old.centres[..., None]
        from_slopes = tf.square(distances) / old.precisions.slopes[:, :, None, :, None]
        phase_variance = tf.reduce_sum(from_slopes, 3) + 1 / old.precisions.phases[..., None]
        blur = tf.square(levers) * phase_variance + tf.square(axes) / old.gain_precisions[..., None]
        sharpness = xla_barrier(tf.exp(-0.5 * blur) * geometry.is_data)
        cosines, sines = _cosine(axes), _sine(axes)  # These are -cos(e) and -sin(e).
        coherence = tf.minimum(_coherence(cosines, sharpness), highest_coherence)
        coherence = sharpness * xla_barrier(coherence)[..., None]
        coherence_squared = tf.square(coherence)
        inverse_variances = 2 / tf.maximum(1 - tf.square(coherence_squared), ROUNDING)
        shifts = -inverse_variances * coherence * sines
        precisions = inverse_variances * coherence_squared

        gain_precisions = tf.reduce_sum(precisions * tf.square(axes), [0, 4])
        gain_precisions += pilot_precisions.phases  # A gain's size is as certain as its phase.
        gain_score = tf.reduce_sum(shifts * axes, [0, 4]) - old.log_gains * pilot_precisions.phases

        # The rest is a weighted linear regression of the phase errors on the places.
        scores = xla_barrier(tf.reduce_sum(shifts * levers, 0))
        curvatures = xla_barrier(tf.reduce_sum(precisions * tf.square(levers), 0))
        pulls = [w * (a - b) for w, a, b in zip(pilot_precisions, from_pilots, old.plane)]
        phase_score = tf.reduce_sum(scores, -1) + pulls[0]
        phase_precisions = tf.reduce_sum(curvatures, -1) + pilot_precisions.phases
        weighted_places = curvatures[..., None, :] * places
        moments = tf.reduce_sum(weighted_places, -1)
        centres = moments / phase_precisions[..., None]
        spreads = tf.reduce_sum(weighted_places * places, -1) - moments * centres
        slope_precisions = tf.reduce_sum(spreads, 2) + pilot_precisions.slopes
        slope_scores = tf.reduce_sum(scores[..., None, :] * places, -1)
        slope_scores -= phase_score[..., None] * centres
        slope_step = (tf.reduce_sum(slope_scores, 2) + pulls[1]) / slope_precisions
        phase_step = phase_score / phase_precisions - _rise(slope_step, centres)
        return _Estimate(
            _Plane(old.plane.phases + phase_step, old.plane.slopes + slope_step),
            _Plane(phase_precisions, slope_precisions),
            centres,
            old.log_gains + gain_score / gain_precisions,
            gain_precisions,
        )

    zeros = tf.zeros_like(from_pilots.phases)
    centres = tf.stack([zeros, zeros], -1)
    start = _Estimate(from_pilots, pilot_precisions, centres, zeros, pilot_precisions.phases)
    return loop(one_pass, start, _DATA_PASSES)


def _cosine(x: tf.Tensor) -> tf.Tensor:
    """On a CPU, XLA vectorises the series, but not its own cosine."""
    if current() != "cpu":
        return tf.cos(x)
    return tf.math.polyval(_COSINE, tf.square(_principal(x)))


def _sine(x: tf.Tensor) -> tf.Tensor:
    if current() != "cpu":
        return tf.sin(x)
    x = _principal(x)
    return x * tf.math.polyval(_SINE, tf.square(x))


def _principal(angles: tf.Tensor) -> tf.Tensor:
    return angles - 2 * np.pi * tf.floor(angles * (0.5 / np.pi) + 0.5)


def _rise(slopes: tf.Tensor, centres: tf.Tensor) -> tf.Tensor:
    """Return the phase [B, R, S] that the `slopes` add between the pilots and the `centres`."""
    return tf.reduce_sum(slopes[..., None, :] * centres, -1)


def _coherence(cosines: tf.Tensor, sharpness: tf.Tensor) -> tf.Tensor:
    """Return the coherence [B, R, S] without the blur, from the axes' `cosines` [2, B, R, S, n].

    It is a least-squares fit less one standard error, so that mere noise seldom passes for a grid.
    """
    total = tf.reduce_sum(tf.square(sharpness), [0, 4]) + _TINY
    fitted = -tf.reduce_sum(sharpness * cosines, [0, 4]) / total
    return tf.maximum(fitted - tf.math.rsqrt(2 * total), 0)


def _grid_likelihood(axes: list[tf.Tensor], geometry: _Geometry) -> tf.Tensor:
    """Return the log-likelihood that `axes`, scaled as for `_refined`, are near the grid.

    The errors get the best von Mises distribution, whose concentration is nearly
    r (2 - r^2) / (1 - r^2) at the coherence r. The log-likelihood per axis is the integral of that.
    """
    count = int(geometry.is_data.sum())
    cosines = _cosine(axes[0]) + _cosine(axes[1])
    mean_cosine = tf.reduce_sum(cosines * (geometry.is_data / (-2 * count)), [-2, -1])
    standard_error = (4 * count) ** -0.5
    r_squared = tf.square(tf.maximum(mean_cosine - standard_error, 0))
    return count * (r_squared - tf.math.log1p(-r_squared))


def _candidates(
    estimate: _Estimate, choices: np.ndarray, geometry: _Geometry, noise: tf.Tensor
) -> tuple[_Plane, tf.Tensor, tf.Tensor]:
    """Return the plane with each of the `choices` of its parts, on a new first axis.

    The other results [choices, B, R] are the sum of those parts' thresholds, and the variance that
    they add to the data's phase.
    """
    (phases, slopes), precisions, centres = estimate[:3]
    phase_variance = tf.reduce_sum(geometry.shares / precisions.phases, -1, True)
    variances = tf.concat([phase_variance, geometry.spreads / precisions.slopes], -1)
    thresholds, is_kept = _thresholds(variances, noise), choices[:, None, None]
    # A slope is dropped about the centres, where that leaves the phases as they are.
    phases += _rise(slopes * (1 - is_kept[..., 1:]), centres)
    plane = _Plane(phases * is_kept[..., :1], slopes * is_kept[..., 1:])
    return plane, tf.reduce_sum(thresholds * is_kept, -1), tf.reduce_sum(variances * is_kept, -1)


def _thresholds(variances: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Return how much each part of a plane must raise twice the log-likelihood to be followed.

    A still link passes a threshold T with a chance below exp(-T / 2). The part then adds its
    `variances` [B, R, parts] to the `noise` [B, R] of the data. So a costly one, such as a slope
    that is extrapolated from adjacent pilot symbols, has a higher threshold.
    """
    cost = variances / noise[..., None]
    return tf.maximum(2 * tf.math.log(cost / _STILL_LINK_LOSS), CLEAR_EVIDENCE)
