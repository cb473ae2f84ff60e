"""What receivers can learn from a resource grid: their gain, and the power of their errors.

There are R receivers with A antennas and as many streams each, P pilot elements and n data
elements. A grid has S subbands of T symbols and W subcarriers.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import xla_barrier
from vp_sionna.lattice.real_form import scale, squared, through, wrap_axes
from vp_sionna.receiving.despreading import Pilots, on_axis, take_along
from vp_sionna.receiving.offsets import align_antennas, align_terminals
from vp_sionna.receiving.small_matrices import product, solve
from vp_sionna.receiving.subbands import Subbands

# Of the Gaussian windows over frequency, in distances between a stream's pilots.
_WINDOW_WIDTHS = (np.inf, 4.0, 1.5, 0.6)
_WINDOW_FLOOR = 1e-5
# With a few dozen pilots, a more flexible gain often predicts a little better by chance.
_TRACKING_MARGIN = 1.3
# Clear evidence: a factor between two powers on the pilots, and standard errors on the data.
_PILOT_LEAD, _DATA_LEAD = 2.0, 2.0
STILL_NOISE = 0.75
"""A search that assumes this much noise in z hardly perturbs."""


class KnownSearch(NamedTuple):
    """What a receiver knows of the transmitter's."""

    periods: tf.Tensor
    """Each stream's tau, [R, A, 1]."""
    regularization: tf.Tensor

    def assumed_noise(self, thermal: tf.Tensor) -> tf.Tensor:
        """Return the noise that the precoder assumed for a block, from the `thermal` noise in z."""
        return tf.stop_gradient(self.regularization * tf.reduce_mean(thermal, -1, keepdims=True))


class GainFit(NamedTuple):
    gain: tf.Tensor
    """The gains from a receiver's streams to its antennas, [B, R, A, A, S * W]."""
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
    """Its mean [B, R, A, 1], going only by the pilots' phases, which regularisation spares."""
    phase_variance: tf.Tensor
    """What the estimate of an antenna's offsets adds to the phase of z, [B, R, A, 1]."""


def equalize(
    grid: tf.Tensor,
    no: tf.Tensor,
    pilots: Pilots,
    spacing: tf.Tensor,
    tracks_gain: bool,
    search: KnownSearch | None,
    classic_regularization: tf.Tensor | None,
) -> Equalized:
    """Equalise the data of a `grid` [B, R, A, S, T, W] by its pilots.

    `no` is [B, R, A] and `spacing` [R, A, 1]. Offsets of phase, frequency and timing are taken out
    first. Regularisation gives pilots a crosstalk that perturbed data avoid, and undoing it harms
    them. So a receiver takes its antennas apart, unless together is clearly better. A `search` may
    have perturbed the pilots' silent elements. A classic link with a search, which perturbs no
    pilots, gives its `classic_regularization` instead.
    """

    def singly(x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(x, [-1, x.shape[1] * x.shape[2], 1, *x.shape[3:]])

    subbands, alone, own_no = pilots.subbands, pilots.apart, singly(no)
    own_spacing = tf.reshape(spacing, [-1, 1])
    aligned, phase_variance = align_antennas(
        singly(grid), own_no[..., 0], alone, own_spacing, classic_regularization
    )
    heard = subbands.take(aligned, subbands.pilots)
    fit = flat_gain(heard, alone)
    if subbands.shape[0] > 1:  # Often only their phases differ.
        common = flat_gain(heard, alone, is_common=True)
        fit = _unless_data_refute(fit, common, aligned, subbands, own_spacing)
    if tracks_gain:
        fit = _unless_data_refute(tracked_gain(heard, alone), fit, aligned, subbands, own_spacing)
    if search is not None:
        fit = _less_perturbation(fit, alone, own_no, search)
    found = _filtered(aligned, subbands, fit, own_no)
    found = found._replace(
        quadrature=found.quadrature * _quadrature_share(fit, alone, own_no),
        phase_variance=phase_variance[..., None, None],
    )
    apart = Equalized(*(tf.reshape(x, [-1, *grid.shape[1:3], x.shape[-1]]) for x in found))
    if grid.shape[2] == 1:
        return apart
    aligned = align_terminals(grid, no, pilots)
    heard = subbands.take(aligned, subbands.pilots)
    joint = _filtered(aligned, subbands, tracked_gain(heard, pilots), no)

    mean = functools.partial(tf.reduce_mean, axis=[2, 3], keepdims=True)
    own, theirs = (nearness(x.z, spacing) for x in (joint, apart))
    # A nearness below 0 is no worse than 0: it comes from a z that is too small, not too noisy.
    lead = mean(own) - tf.maximum(mean(theirs), 0)
    variance = tf.math.reduce_variance(own - theirs, [2, 3], keepdims=True)
    margin = _DATA_LEAD * tf.sqrt(variance / (own.shape[2] * own.shape[3]))
    # Where the data cannot tell, the pilots do, if the channel is not the one that was precoded
    # for. On that one, each reaches its own antenna with a real gain.
    direct = pilots.is_direct[:, None]
    turned = mean(tf.square(tf.math.imag(pilots.despread(heard))) * direct)
    thermal = (
        tf.reduce_mean(no, -1)[..., None, None]
        / 2
        * np.mean(pilots.energy * direct, (1, 2), keepdims=True)
    )
    has_moved = turned > _PILOT_LEAD * thermal
    leads_on_pilots = mean(tf.math.log(apart.measured / joint.measured)) > np.log(_PILOT_LEAD)
    is_better = xla_barrier(lead > tf.where(has_moved & leads_on_pilots, -margin, margin))
    return Equalized(*(tf.where(is_better, *pair) for pair in zip(joint, apart)))


def flat_gain(heard: tf.Tensor, pilots: Pilots, is_common: bool = False) -> GainFit:
    """Fit a real gain to `heard` [B, R, 1, P] by least squares, for each subband or for all."""
    subbands = pilots.subbands
    sums, energy = tf.reduce_sum(tf.math.real(pilots.despread(heard)), -1), pilots.energy.sum(-1)
    if is_common:
        gain = tf.reduce_sum(sums, -1, True) * (
            np.ones_like(energy) / energy.sum(-1, keepdims=True)
        )
    else:
        gain = sums / energy
    gain = tf.cast(gain, heard.dtype)[:, :, None]
    errors = heard - tf.gather(gain, subbands.pilots[0], axis=-1) * pilots.values
    by_carrier = np.arange(subbands.shape[0]).repeat(subbands.shape[2])
    return GainFit(tf.gather(gain[:, :, None], by_carrier, axis=-1), errors)


def tracked_gain(heard: tf.Tensor, pilots: Pilots) -> GainFit:
    """Fit a real gain per antenna and subband, unless a smooth complex matrix fits far better.

    Each fit is by least squares in a sliding window that ends at the subband's edges. The error of
    a group of pilots is that of a fit without it.
    """
    num_subbands, _, width = pilots.subbands.shape
    sums = pilots.despread(heard)[..., None, :]  # The fits form this new axis.
    windowed, weights = _windowed(sums, pilots)

    def with_real_fit(x: tf.Tensor) -> tf.Tensor:
        real = tf.math.real(x[..., :1, :]) * pilots.is_direct[:, None, None]
        return tf.concat([tf.cast(real, x.dtype), x], -2)

    windowed, weights = with_real_fit(windowed), np.concatenate([weights[:, :, :1], weights], 2)
    own = with_real_fit(sums * np.ones([len(_WINDOW_WIDTHS), 1]))
    energy, carriers = pilots.energy[:, :, None], pilots.places[1][:, :, None].astype(int)
    has_others = np.count_nonzero(energy, -1, keepdims=True) > 1
    other_weights = np.take_along_axis(weights, carriers, -1) - energy * has_others
    predicted = (take_along(windowed, carriers) - own * has_others) * (1 / other_weights)

    misfits = squared(sums - predicted * energy) * pilots.inverse_energy[:, :, None]
    # Crosstalk that varies over frequency leaks through a cover code, and is no change of the gain.
    # So each fit is also charged with all that the groups leave unexplained on their elements.
    on_own = tf.reduce_sum(squared(heard) * pilots.is_used.any(1, keepdims=True), [2, 3])
    explained = tf.reduce_sum(squared(sums) * pilots.inverse_energy[:, :, None], [2, 4])
    errors = tf.reduce_sum(misfits, [2, 4]) + tf.maximum(on_own[..., None] - explained, 0)
    margins = np.array([1] + [_TRACKING_MARGIN] * len(_WINDOW_WIDTHS))
    best = xla_barrier(tf.argmin(errors * margins, -1))
    chosen = tf.cast(tf.one_hot(best, len(margins)), heard.dtype)[:, :, None, :, None]
    gain, predicted = (tf.reduce_sum(x * chosen, 3) for x in (windowed * (1 / weights), predicted))
    by_stream = [-1, *heard.shape[1:3], heard.shape[2], num_subbands * width]
    return GainFit(tf.reshape(gain, by_stream), heard - pilots.spread(predicted))


def _unless_data_refute(
    fine: GainFit, coarse: GainFit, grid: tf.Tensor, subbands: Subbands, spacing: tf.Tensor
) -> GainFit:
    """Return each single antenna's `fine` fit, or the `coarse` one if that suits its data better.

    Regularisation and CSI errors make the pilots' gain vary more than that of perturbed data, which
    avoid the channel's weak directions.
    """
    data, carriers = subbands.take(grid, subbands.data), subbands.carriers_of(subbands.data)
    inverses = 1 / tf.concat([coarse.gain[:, :, 0], fine.gain[:, :, 0]], 2)
    z = tf.stop_gradient(data * tf.gather(inverses, carriers, axis=-1))
    near = xla_barrier(tf.reduce_mean(nearness(z, spacing[..., None]), -1))
    with_coarse, with_fine = tf.unstack(near, axis=2)
    by_chance = _DATA_LEAD / np.sqrt(4 * z.shape[-1])  # Each of 2n cosines has the variance 1/2.
    is_coarse = (with_coarse > tf.maximum(with_fine, by_chance))[..., None, None]
    return GainFit(
        tf.where(is_coarse[..., None], coarse.gain, fine.gain),
        tf.where(is_coarse, coarse.errors, fine.errors),
    )


def _less_perturbation(fit: GainFit, pilots: Pilots, no: tf.Tensor, search: KnownSearch) -> GainFit:
    """Return the errors on each single antenna's silent elements, modulo its period."""
    gain = tf.gather(
        fit.gain[:, :, :, 0], pilots.subbands.carriers_of(pilots.subbands.pilots), axis=-1
    )
    wrapped = gain * wrap_axes(fit.errors / gain, tf.reshape(search.periods, [-1, 1, 1]))
    # The modulo also hides a part of strong noise, so it is taken only where it is needed.
    is_needed = search.assumed_noise(no[..., None] / squared(gain)) < STILL_NOISE
    return fit._replace(errors=tf.where(is_needed & (pilots.values == 0), wrapped, fit.errors))


def _quadrature_share(fit: GainFit, pilots: Pilots, no: tf.Tensor) -> tf.Tensor:
    """Return the error power across a single antenna's own pilots, over that on all elements."""
    across = tf.square(tf.math.imag(pilots.despread(fit.errors)))
    weights = 2 * pilots.inverse_energy / np.count_nonzero(pilots.energy, (1, 2), keepdims=True)
    power = tf.reduce_sum(across * weights, [2, 3])[..., None]
    whole = tf.maximum(tf.reduce_mean(squared(fit.errors), -1), no)
    return tf.stop_gradient(tf.math.divide_no_nan(power, whole))[..., None]


def _filtered(grid: tf.Tensor, subbands: Subbands, fit: GainFit, no: tf.Tensor) -> Equalized:
    """Return the data after unbiased LMMSE filters [B, R, subcarriers, streams, antennas]."""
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
    data, carriers = subbands.take(grid, subbands.data), subbands.carriers_of(subbands.data)
    z = through(tf.gather(filters, carriers, axis=2), tf.linalg.matrix_transpose(data))
    thermal, measured = (tf.gather(tf.linalg.matrix_transpose(x), carriers, axis=3) for x in powers)
    mean = tf.reduce_mean(measured, -1, keepdims=True)
    return Equalized(tf.linalg.matrix_transpose(z), thermal, measured, mean, tf.zeros_like(mean))


def nearness(z: tf.Tensor, spacing: tf.Tensor) -> tf.Tensor:
    """Return 1 on the constellation's grid and -1 midway, for both axes of z [..., n], [..., 2n].

    Whatever data and perturbation were sent, both axes lie at odd multiples of half the spacing,
    plus an error. The mean is therefore exp(-(pi / spacing)^2 no_eff).
    """
    return -tf.cos(2 * np.pi / spacing * tf.concat([tf.math.real(z), tf.math.imag(z)], -1))


def _windowed(sums: tf.Tensor, pilots: Pilots) -> tuple[tf.Tensor, np.ndarray]:
    """Return the `sums` [B, R, L, 1, G] and their energy in each window, [..., windows, W]."""
    width = pilots.subbands.shape[2]
    carriers, energy = pilots.places[1].astype(int), pilots.energy
    size = 2 ** (2 * width - 1).bit_length()  # The window must not wrap round.
    energy_by_carrier = np.zeros([*energy.shape[:2], size])
    np.add.at(energy_by_carrier, (*np.indices(energy.shape, sparse=True)[:2], carriers), energy)
    spacing = width / np.count_nonzero(energy_by_carrier, -1).max()
    distances = np.fft.fftfreq(size, 1 / size) / (spacing * np.array(_WINDOW_WIDTHS)[:, None])
    spectra = np.fft.fft(np.maximum(np.exp(-(distances**2) / 2), _WINDOW_FLOOR))
    weights = np.fft.ifft(np.fft.fft(energy_by_carrier)[:, :, None] * spectra).real

    by_row = *energy.shape[:2], pilots.num_rows, pilots.num_columns
    rows = tf.reshape(sums, [-1, *by_row])
    rows = on_axis(rows, carriers.reshape(by_row), energy.reshape(by_row) > 0, size)
    # By FFT, as a matrix grows with the square of the grid. Double precision resolves the floor.
    by_carrier = tf.cast(tf.reduce_sum(rows, -2, keepdims=True), tf.complex128)
    windowed = tf.signal.ifft(tf.signal.fft(by_carrier) * spectra)
    return tf.cast(windowed[..., :width], sums.dtype), weights[..., :width]
