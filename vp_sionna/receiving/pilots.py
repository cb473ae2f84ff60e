"""What receivers can learn from a resource grid: their gain, and the power of their errors.

There are R receivers with A antennas and as many streams each, and P pilot elements.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import xla_barrier
from vp_sionna.lattice.real_form import scale, squared, through, wrap_axes
from vp_sionna.receiving.offsets import Places, align_antennas, align_terminals
from vp_sionna.receiving.small_matrices import product, solve

# Of the Gaussian windows over frequency, in distances between a stream's pilots.
_WINDOW_WIDTHS = (np.inf, 4.0, 1.5, 0.6)
_WINDOW_FLOOR = 1e-5
# With a few dozen pilots, a more flexible gain often predicts a little better by chance.
_TRACKING_MARGIN = 1.3
# Clear evidence: a factor between two powers on the pilots, and standard errors on the data.
_PILOT_LEAD, _DATA_LEAD = 2.0, 2.0
STILL_NOISE = 0.75
"""A search that assumes this much noise in z hardly perturbs."""


class Pilots(NamedTuple):
    values: np.ndarray
    """The pilots that were sent, [R, A, P]."""
    carriers: np.ndarray
    """The subcarrier of each, [P]."""
    num_carriers: int


class Search(NamedTuple):
    """What a receiver knows of the transmitter's."""

    periods: tf.Tensor
    """Each stream's tau, [R, A, 1]."""
    regularization: tf.Tensor

    def assumed_noise(self, thermal: tf.Tensor) -> tf.Tensor:
        """Return the noise that the precoder assumed for a block, from the `thermal` noise in z."""
        return tf.stop_gradient(self.regularization * tf.reduce_mean(thermal, -1, keepdims=True))


class GainFit(NamedTuple):
    gain: tf.Tensor
    """The gains from a receiver's streams to its antennas, [B, R, A, A, subcarriers]."""
    errors: tf.Tensor
    """What it leaves unexplained on each pilot element, [B, R, A, P]."""


class Equalized(NamedTuple):
    z: tf.Tensor
    """The equalised data, [B, R, A, data elements]."""
    thermal: tf.Tensor
    """The thermal noise in z."""
    measured: tf.Tensor
    """The whole error power in z, going by the pilots."""
    quadrature: tf.Tensor
    """The same, going only by the phase of a stream's own pilots, which regularisation spares."""
    phase_variance: tf.Tensor
    """What the estimate of an antenna's offsets adds to the phase of z."""


def equalize(
    heard: tf.Tensor,
    data: tf.Tensor,
    no: tf.Tensor,
    pilots: Pilots,
    carriers: np.ndarray,
    places: Places,
    spacing: tf.Tensor,
    tracks_gain: bool,
    search: Search | None,
    classic_regularization: tf.Tensor | None,
) -> Equalized:
    """Equalise `data` [B, R, A, n] on `carriers` [n], by the pilots `heard` [B, R, A, P].

    `no` is [B, R, A] and `spacing` [R, A, 1]. Offsets of phase, frequency and timing are taken out
    first. Regularisation gives pilots a crosstalk that perturbed data avoid, and undoing it harms
    them. So a receiver takes its antennas apart, unless together is clearly better. A `search` may
    have perturbed the pilots' silent elements. A classic link with a search, which perturbs no
    pilots, gives its `classic_regularization` instead.
    """

    def singly(x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(x, [-1, x.shape[1] * x.shape[2], 1, *x.shape[3:]])

    alone = pilots._replace(values=pilots.values.reshape(-1, 1, heard.shape[-1]))
    aligned = align_antennas(
        singly(heard)[:, :, 0],
        singly(data)[:, :, 0],
        singly(no)[:, :, 0],
        alone.values[:, 0],
        places,
        tf.reshape(spacing, [-1, 1]),
        classic_regularization,
    )
    own_heard, own_data, phase_variance = (x[:, :, None] for x in aligned)
    fit = (tracked_gain if tracks_gain else flat_gain)(own_heard, alone)
    if search is not None:
        fit = _less_perturbation(fit, alone, singly(no), search)
    found = _filtered(own_data, carriers, fit, singly(no))
    found = found._replace(
        quadrature=found.measured * _quadrature_share(fit, alone, singly(no)),
        phase_variance=found.phase_variance + phase_variance,
    )
    apart = Equalized(*(tf.reshape(x, [-1, *data.shape[1:]]) for x in found))
    if data.shape[2] == 1:
        return apart
    heard, data = align_terminals(heard, data, no, pilots.values, places)
    joint = _filtered(data, carriers, tracked_gain(heard, pilots), no)

    mean = functools.partial(tf.reduce_mean, axis=[2, 3], keepdims=True)
    own, theirs = (nearness(x.z, spacing) for x in (joint, apart))
    # A nearness below 0 is no worse than 0: it comes from a z that is too small, not too noisy.
    lead = mean(own) - tf.maximum(mean(theirs), 0)
    variance = tf.math.reduce_variance(own - theirs, [2, 3], keepdims=True)
    margin = _DATA_LEAD * tf.sqrt(variance / (own.shape[2] * own.shape[3]))
    # Where the data cannot tell, the pilots do, if the channel is not the one that was precoded
    # for. On that one, each reaches its own antenna with a real gain.
    turned = mean(tf.square(tf.math.imag(heard * pilots.values.conj())))
    has_moved = turned > _PILOT_LEAD * mean(no[..., None] / 2 * abs(pilots.values) ** 2)
    leads_on_pilots = mean(tf.math.log(apart.measured / joint.measured)) > np.log(_PILOT_LEAD)
    is_better = xla_barrier(lead > tf.where(has_moved & leads_on_pilots, -margin, margin))
    return Equalized(*(tf.where(is_better, *pair) for pair in zip(joint, apart)))


def flat_gain(heard: tf.Tensor, pilots: Pilots) -> GainFit:
    """Fit one real gain per receiver to `heard` [B, R, 1, P], by least squares."""
    weights = pilots.values.conj() / np.sum(abs(pilots.values) ** 2, -1, keepdims=True)
    gain = tf.cast(tf.reduce_sum(tf.math.real(heard * weights), -1, keepdims=True), heard.dtype)
    return GainFit(
        tf.repeat(gain[..., None], pilots.num_carriers, -1), heard - gain * pilots.values
    )


def tracked_gain(heard: tf.Tensor, pilots: Pilots) -> GainFit:
    """Fit a real gain per antenna, unless a smooth complex matrix fits the pilots far better."""
    matched = heard[:, :, :, None] * pilots.values.conj()[:, None]  # [B, R, antennas, streams, P]
    own_real = tf.math.real(matched) * np.eye(matched.shape[2])[..., None]
    fits = [_smoothed(heard, tf.cast(own_real, heard.dtype), pilots, np.inf)]
    fits += [_smoothed(heard, matched, pilots, width) for width in _WINDOW_WIDTHS]
    gains, errors = (tf.stack(candidates) for candidates in zip(*fits))

    is_own = pilots.values.any(1, keepdims=True)
    margins = np.array([1] + [_TRACKING_MARGIN] * len(_WINDOW_WIDTHS))[:, None, None]
    best = xla_barrier(tf.argmin(tf.reduce_sum(squared(errors) * is_own, [3, 4]) * margins, 0))
    chosen = tf.cast(tf.one_hot(best, len(fits), axis=0), heard.dtype)[..., None, None]
    return GainFit(tf.reduce_sum(gains * chosen[..., None], 0), tf.reduce_sum(errors * chosen, 0))


def _less_perturbation(fit: GainFit, pilots: Pilots, no: tf.Tensor, search: Search) -> GainFit:
    """Return the errors on each single antenna's silent elements, modulo its period."""
    gain = tf.gather(fit.gain[:, :, :, 0], pilots.carriers, axis=-1)
    wrapped = gain * wrap_axes(fit.errors / gain, tf.reshape(search.periods, [-1, 1, 1]))
    # The modulo also hides a part of strong noise, so it is taken only where it is needed.
    is_needed = search.assumed_noise(no[..., None] / squared(gain)) < STILL_NOISE
    return fit._replace(errors=tf.where(is_needed & (pilots.values == 0), wrapped, fit.errors))


def _quadrature_share(fit: GainFit, pilots: Pilots, no: tf.Tensor) -> tf.Tensor:
    """Return the error power across a single antenna's own pilots, over that on all elements."""
    directions = np.exp(-1j * np.angle(pilots.values)) * (pilots.values != 0)
    across = 2 * tf.square(tf.math.imag(fit.errors * directions))
    power = tf.reduce_sum(across, -1) / np.count_nonzero(pilots.values, -1)
    whole = tf.maximum(tf.reduce_mean(squared(fit.errors), -1), no)
    return tf.stop_gradient(tf.math.divide_no_nan(power, whole))[..., None]


def _filtered(data: tf.Tensor, carriers: np.ndarray, fit: GainFit, no: tf.Tensor) -> Equalized:
    """Return `data` after unbiased LMMSE filters [B, R, subcarriers, streams, antennas]."""
    gain, no = tf.transpose(fit.gain, [0, 1, 4, 2, 3]), no[:, :, None]
    noise = tf.maximum(tf.reduce_mean(squared(fit.errors), -1)[:, :, None], no)
    identity = tf.constant(np.eye(gain.shape[-1]), gain.dtype)
    if gain.shape[-1] == 1:
        filters = 1 / gain
    else:
        floor = 1e-6 * tf.reduce_mean(squared(gain), -1)  # Keeps a noiseless link finite.
        weighted = tf.linalg.adjoint(scale(gain, 1 / (noise + floor)[..., None]))
        biased = solve(product(weighted, gain) + identity, weighted)
        filters = biased / tf.reduce_sum(biased * tf.linalg.matrix_transpose(gain), -1, True)
    crosstalk = tf.reduce_sum(squared(product(filters, gain) - identity), -1)
    powers = through(squared(filters), no), through(squared(filters), noise) + crosstalk
    filters, thermal, measured = (tf.gather(x, carriers, axis=2) for x in (filters, *powers))
    z = through(filters, tf.linalg.matrix_transpose(data))
    z, thermal, measured = map(tf.linalg.matrix_transpose, (z, thermal, measured))
    return Equalized(z, thermal, measured, measured, tf.zeros_like(measured))


def nearness(z: tf.Tensor, spacing: tf.Tensor) -> tf.Tensor:
    """Return 1 on the constellation's grid and -1 midway, for both axes of z [..., n], [..., 2n].

    Whatever data and perturbation were sent, both axes lie at odd multiples of half the spacing,
    plus an error. The mean is therefore exp(-(pi / spacing)^2 no_eff).
    """
    return -tf.cos(2 * np.pi / spacing * tf.concat([tf.math.real(z), tf.math.imag(z)], -1))


def _smoothed(heard: tf.Tensor, matched: tf.Tensor, pilots: Pilots, width: float) -> GainFit:
    """Fit by least squares in a sliding window. Each pilot's error is that of a fit without it."""
    values, carriers, num_carriers = pilots
    energy = abs(values) ** 2
    spacing = len(set(carriers)) / len(set(carriers[energy[0, 0] > 0]))
    size = 2 ** (2 * num_carriers - 1).bit_length()  # The window must not wrap round.
    distances = np.fft.fftfreq(size, 1 / size) / (spacing * width)
    spectrum = np.fft.fft(np.maximum(np.exp(-(distances**2) / 2), _WINDOW_FLOOR))
    # By FFT, as a matrix grows with the square of the grid. Double precision resolves the floor.
    by_carrier = tf.transpose(tf.math.unsorted_segment_sum(tf.transpose(matched), carriers, size))
    sums = tf.signal.ifft(tf.signal.fft(tf.cast(by_carrier, tf.complex128)) * spectrum)
    sums = tf.cast(sums[..., :num_carriers], heard.dtype)
    energy_by_carrier = np.apply_along_axis(lambda x: np.bincount(carriers, x, size), -1, energy)
    weights = np.fft.ifft(np.fft.fft(energy_by_carrier) * spectrum).real[:, None, :, :num_carriers]
    other_weights = np.maximum(weights[..., carriers] - energy[:, None], _WINDOW_FLOOR)
    predicted = (tf.gather(sums, carriers, axis=-1) - matched) * (values[:, None] / other_weights)
    return GainFit(sums * (1 / weights), heard - tf.reduce_sum(predicted, 3))
