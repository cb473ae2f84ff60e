"""The slopes of the phase over time and frequency, as the pilots alone show them.

The paths of a terminal share their slopes, and each has a complex gain of its own. Slopes are in
radians per OFDM symbol and per subcarrier. `despreading.py` names the axes.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import loop, xla_barrier
from vp_sionna.lattice.real_form import squared
from vp_sionna.receiving.despreading import Pilots, on_axis, ratio

CLEAR_EVIDENCE = 3.0**2
"""An estimate is clearly not 0 if its square is this many times its variance."""
ROUNDING = 1e-6
"""Single precision resolves a sum no better than to this share."""

# A slope that nothing shows is uniform within +-pi, and has the inverse of this for its variance.
_PRIOR_PRECISION = 3 / np.pi**2


class _Effort(NamedTuple):
    trials: int
    """Trial slopes per turn of the phase across the pilots."""
    newton_steps: int
    """The best trial is off by at most pi / (2 trials) at the edge. Each step cubes that error."""


# Over time, the trials must also rank the nearly equal peaks of unevenly spaced pilot symbols.
_OVER_FREQUENCY, _OVER_TIME = _Effort(4, 2), _Effort(32, 1)


class SlopeFit(NamedTuple):
    """The fit to the pilots of R terminals."""

    slopes: tf.Tensor
    """Over time and over frequency, [B, R, 2]."""
    precisions: tf.Tensor
    """The inverses of their variances."""
    gains: tf.Tensor
    """Each path's complex gain at the centre of the terminal's pilots, [B, R, L]."""
    noise: tf.Tensor
    """The noise variance that the pilots' phases show, or the thermal one if higher, [B, R]."""
    unexplained: tf.Tensor
    """The energy on the pilot elements that belongs to no group of the terminal, [B, R]."""


class _Rows(NamedTuple):
    """Groups of pilots along one axis, [R, rows, n]. Each row has a complex gain of its own."""

    positions: np.ndarray
    energy: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return ratio(np.sum(self.positions * self.energy, -1), self.energy.sum(-1))

    @property
    def gaps(self) -> np.ndarray:
        """Between each group and the next, or 0 if either is missing."""
        return np.diff(self.positions) * (self.energy[..., 1:] * self.energy[..., :-1] > 0)

    @property
    def distances(self) -> np.ndarray:
        """From the centre of the row. They are exactly 0 for a row's only group."""
        return (self.positions - self.centres[..., None]) * self.gaps.any(-1, keepdims=True)

    @property
    def moments(self) -> np.ndarray:
        return np.sum(self.energy * self.distances**2, -1)


def phasors(phase: tf.Tensor) -> tf.Tensor:
    """Return exp(j phase)."""
    return xla_barrier(tf.complex(tf.cos(phase), tf.sin(phase)))


def grid_axes(pilots: Pilots) -> tuple[np.ndarray, np.ndarray]:
    """Return the symbols [R, S, T] and subcarriers [R, S, W], from the centre of the pilots.

    An axis along which a terminal has no two groups shows no slope, and gets zeros.
    """
    num_subbands, *sizes = pilots.subbands.shape
    by_subband = len(pilots.energy), -1, num_subbands, pilots.energy.shape[-1]
    energy = pilots.energy.reshape(by_subband)
    axes = []
    for size, places, rows in zip(sizes, pilots.places, _rows(pilots)):
        centres = np.sum(energy * places.reshape(by_subband), (1, 3)) / energy.sum((1, 3))
        axes.append((np.arange(size) - centres[..., None]) * rows.gaps.any((1, 2), keepdims=True))
    return axes[0], axes[1]


def fit_slopes(heard: tf.Tensor, pilots: Pilots, no: tf.Tensor) -> SlopeFit:
    """Fit the pilots `heard` [B, R, A, P], whose thermal noise `no` is [B, R]."""
    over_time, over_frequency = _rows(pilots)
    power = tf.reduce_sum(squared(heard), [2, 3])
    no = tf.maximum(no, power * (ROUNDING**2 / pilots.energy.sum((1, 2))))  # For a noiseless link.

    # The pilot symbols add in power, as the phase between them is not known yet.
    sums = tf.reshape(pilots.despread(heard), [-1, *over_frequency.energy.shape])
    frequency_slope, noise = _slope(sums, over_frequency, no, _OVER_FREQUENCY)
    sums *= phasors(frequency_slope[..., None, None] * -over_frequency.positions)
    sums = tf.reshape(tf.reduce_sum(sums, -1), [-1, *over_time.energy.shape])
    time_slope, _ = _slope(sums, over_time, noise, _OVER_TIME)
    slopes = tf.stack([time_slope, frequency_slope], -1)

    # Only without the slopes do the pilots of a group add up fully, and other streams cancel.
    subbands, *places = pilots.subbands.pilots
    distances = np.stack([axis[:, subbands, x] for axis, x in zip(grid_axes(pilots), places)], 1)
    level = heard * phasors(tf.reduce_sum(slopes[..., None] * -distances, 2, keepdims=True))
    sums = xla_barrier(pilots.despread(level))
    gains = tf.reduce_sum(sums, -1) * (1 / pilots.energy.sum(-1))

    # Regularisation changes a pilot's size and not its phase, so only this part is noise.
    quadrature = tf.math.imag(sums * tf.math.conj(tf.sign(gains))[..., None])
    misfit = tf.reduce_sum(tf.square(quadrature) * (2 * pilots.inverse_energy), [2, 3])
    num_unknowns = gains.shape[-1] + distances.any(-1).sum(-1)
    degrees_of_freedom = np.maximum(np.count_nonzero(pilots.energy, (1, 2)) - num_unknowns, 1)
    noise = xla_barrier(tf.maximum(misfit / degrees_of_freedom, no))
    moments = [x.moments.reshape(*gains.shape[1:], -1).sum(-1) for x in (over_time, over_frequency)]
    snrs = squared(gains) / noise[..., None]
    precisions = tf.reduce_sum(snrs[..., None] * (2 * np.stack(moments, -1)), 2) + _PRIOR_PRECISION
    unexplained = power - tf.reduce_sum(squared(sums) * pilots.inverse_energy, [2, 3])
    return SlopeFit(slopes, precisions, gains, noise, unexplained)


def _rows(pilots: Pilots) -> tuple[_Rows, _Rows]:
    """Return the groups over time, with a row for each path, and those over frequency."""
    symbols, carriers, energy = map(pilots.by_row, (*pilots.places, pilots.energy))
    by_path = *pilots.energy.shape[:2], pilots.num_rows
    times = _Rows(symbols, energy).centres.round(6).reshape(by_path)
    return _Rows(times, energy.sum(-1).reshape(by_path)), _Rows(carriers, energy)


def _slope(
    sums: tf.Tensor, rows: _Rows, no: tf.Tensor, effort: _Effort
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the likeliest slope [B, R] along the groups' `sums`, and roughly their noise.

    Only slopes of less than half a turn between the closest groups can be told apart. A peak of the
    periodogram beyond the main lobe of a still link must be clearly the higher.
    """
    gaps, is_there = rows.gaps, rows.energy > 0
    if not gaps.any():
        return tf.zeros_like(no), no
    closest = np.min(gaps, (1, 2), initial=np.inf, where=gaps > 0)[:, None]
    widest = gaps.sum(-1).max(-1, keepdims=True)
    size = 2 ** (int(effort.trials * widest.max()) - 1).bit_length()
    trials = 2 * np.pi * np.fft.fftfreq(size)
    is_resolved, is_in_main_lobe = abs(trials) <= np.pi / closest, abs(trials) * widest <= np.pi

    weights = ratio(np.ones(1), rows.energy.sum(-1, keepdims=True))
    spectra = tf.signal.fft(on_axis(sums, rows.positions % size, is_there, size))
    powers = tf.reduce_sum(squared(spectra) * weights, 2)
    total = tf.reduce_sum(squared(sums) * ratio(np.ones(1), rows.energy), [2, 3])
    num_spare = np.maximum(np.count_nonzero(gaps, (1, 2)), 1)
    noise = tf.maximum((total - tf.reduce_max(powers, -1)) / num_spare, no)
    scores = (powers + noise[..., None] * (CLEAR_EVIDENCE / 2 * is_in_main_lobe)) * is_resolved
    best = tf.cast(xla_barrier(tf.argmax(scores, -1)), no.dtype)
    slope = (best - size * tf.floor(best / size + 0.5)) * (2 * np.pi / size)  # As in `trials`.
    distances, moments = rows.distances, rows.moments

    def newton_step(_: int | tf.Tensor, slope: tf.Tensor) -> tf.Tensor:
        level = sums * phasors(slope[..., None, None] * -distances)
        gains = tf.reduce_sum(level * weights, -1)
        score = tf.math.imag(tf.reduce_sum(level * distances, -1) * tf.math.conj(gains))
        curvature = tf.reduce_sum(squared(gains) * moments, -1)
        return slope + tf.math.divide_no_nan(tf.reduce_sum(score, -1), curvature)

    return xla_barrier(loop(newton_step, slope, effort.newton_steps)), noise
