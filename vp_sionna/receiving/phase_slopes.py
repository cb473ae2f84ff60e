"""The slopes of the phase over time and frequency, as the pilots alone show them.

A path leads from a stream to an antenna. The L paths of each of N oscillators share their slopes,
and each has a complex gain of its own. Slopes are in radians per OFDM symbol and per subcarrier.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import xla_barrier
from vp_sionna.lattice.real_form import squared, through
from vp_sionna.receiving.small_matrices import inverse

CLEAR_EVIDENCE = 3.0**2
"""An estimate is clearly not 0 if its square is this many times its variance."""
ROUNDING = 1e-6
"""Single precision resolves a sum no better than to this share."""

# Trial slopes per turn of the phase across the pilots. Over frequency they need only start Newton's
# method. Over time they must also rank the nearly equal peaks of unevenly spaced pilot symbols.
_FREQUENCY_TRIALS, _TIME_TRIALS = 4, 32
# The best trial is off by at most pi / 8 at the edge. Each step cubes that error.
_NEWTON_STEPS = 2
# A slope that nothing shows is uniform within +-pi, and has the inverse of this for its variance.
_PRIOR_INFORMATION = 3 / np.pi**2


class SlopeFit(NamedTuple):
    """The maximum-likelihood fit to the pilots."""

    slopes: tf.Tensor
    """Over time and over frequency, [B, N, 2]."""
    information: tf.Tensor
    """The inverse of their covariance, [B, N, 2, 2]."""
    gains: tf.Tensor
    """Each path's complex gain at the centre of its pilots, [B, N, L]."""
    noise: tf.Tensor
    """The noise variance that the pilots' phases show, or the thermal one if higher, [B, N]."""


def rotated(x: tf.Tensor, phase: tf.Tensor) -> tf.Tensor:
    """Return x exp(j phase)."""
    return x * tf.complex(tf.cos(phase), tf.sin(phase))


def pilot_centres(energy: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the mean symbol and subcarrier [..., 2] of pilots with this `energy` [..., P]."""
    return energy @ places.T / energy.sum(-1, keepdims=True)


def fit_slopes(
    matched: tf.Tensor, energy: np.ndarray, places: np.ndarray, no: tf.Tensor
) -> SlopeFit:
    """Fit `matched` [B, N, L, P], which is what was heard times the conjugate pilots.

    The pilots have the `energy` [N, L, P], and `places` [2, P] holds their symbols and
    subcarriers. The thermal noise `no` is [B, N].
    """
    distances = places - pilot_centres(energy, places)[..., None]  # [N, L, 2, P]
    moments = np.einsum("nlp,nlip,nljp->nlij", energy, distances, distances)
    inverse_energy = np.divide(1, energy, out=np.zeros_like(energy), where=energy > 0)
    num_unknowns = energy.shape[1] + np.linalg.matrix_rank(moments.sum(1), tol=ROUNDING)
    degrees_of_freedom = np.maximum(np.count_nonzero(energy, (1, 2)) - num_unknowns, 1)
    power = tf.reduce_sum(squared(matched) * inverse_energy, [2, 3]) / energy.sum((1, 2))
    no = tf.maximum(no, ROUNDING**2 * power)  # This keeps a noiseless link finite.

    slopes = _best_trial(matched, energy, inverse_energy, places, no)
    for step in range(_NEWTON_STEPS + 1):
        level = rotated(matched, -tf.reduce_sum(slopes[:, :, None, :, None] * distances, 3))
        gains = tf.reduce_sum(level, -1) * (1 / energy.sum(-1))
        # Regularisation changes a pilot's size and not its phase, so only this part is noise.
        quadrature = tf.math.imag(level * tf.math.conj(tf.sign(gains))[..., None])
        misfit = 2 * tf.reduce_sum(tf.square(quadrature) * inverse_energy, [2, 3])
        noise = tf.maximum(misfit / degrees_of_freedom, no)
        weights = 2 * tf.abs(gains) / noise[..., None]
        information = tf.reduce_sum((weights * tf.abs(gains))[..., None, None] * moments, 2)
        # Pilots along one line of the grid would leave the matrix singular.
        information = information * (1 + ROUNDING * np.eye(2)) + _PRIOR_INFORMATION * np.eye(2)
        if step < _NEWTON_STEPS:
            score = tf.reduce_sum(
                (weights[..., None] * quadrature)[..., None, :] * distances, [2, 4]
            )
            slopes = xla_barrier(slopes + through(inverse(information), score))
    return SlopeFit(slopes, information, gains, noise)


def _best_trial(
    matched: tf.Tensor,
    energy: np.ndarray,
    inverse_energy: np.ndarray,
    places: np.ndarray,
    no: tf.Tensor,
) -> tf.Tensor:
    """Return the peaks [B, N, 2] of two periodograms: over frequency, and then over time."""
    symbols, carriers = places[0], places[1] - places[1].min()
    pilot_symbols, rows = np.unique(symbols, return_inverse=True)
    size = 2 ** int(_FREQUENCY_TRIALS * carriers.max()).bit_length()
    sources = np.full([len(pilot_symbols), size], len(symbols))
    sources[rows, carriers] = range(len(symbols))
    grid = tf.gather(tf.concat([matched, tf.zeros_like(matched[..., :1])], -1), sources, axis=-1)
    is_in_symbol = symbols == pilot_symbols[:, None]  # [S, P]
    symbol_energy = energy @ is_in_symbol.T  # [N, L, S]
    weights = np.divide(1, symbol_energy, out=np.zeros_like(symbol_energy), where=symbol_energy > 0)

    # The pilot symbols add in power, as the phase between them is not known yet.
    powers = tf.reduce_sum(squared(tf.signal.fft(grid)) * weights[..., None], [2, 3])
    unexplained = tf.reduce_sum(squared(matched) * inverse_energy, [2, 3]) - tf.reduce_max(
        powers, -1
    )
    spare_pilots = np.count_nonzero(energy, (1, 2)) - np.count_nonzero(symbol_energy, (1, 2))
    noise = tf.maximum(unexplained / np.maximum(spare_pilots, 1), no)
    has_pilot = energy[:, :, None] * is_in_symbol > 0
    frequency_slope = _peak(powers, 2 * np.pi * np.fft.fftfreq(size), carriers, has_pilot, noise)

    level = rotated(matched, -frequency_slope[..., None, None] * carriers)
    by_symbol = tf.reduce_sum(level[..., None, :] * is_in_symbol, -1)
    trials = 2 * np.pi * np.fft.fftfreq(max(_TIME_TRIALS * int(np.ptp(symbols)), 1))
    sums = tf.reduce_sum(
        by_symbol[..., None, :] * np.exp(-1j * np.outer(trials, pilot_symbols)), -1
    )
    powers = tf.reduce_sum(squared(sums) / energy.sum(-1, keepdims=True), 2)
    time_slope = _peak(powers, trials, symbols, energy[:, :, None] > 0, noise)
    return xla_barrier(tf.stack([time_slope, frequency_slope], -1))


def _peak(
    powers: tf.Tensor,
    trials: np.ndarray,
    positions: np.ndarray,
    has_pilot: np.ndarray,
    noise: tf.Tensor,
) -> tf.Tensor:
    """Return the best of the `trials` by their `powers` [B, N, trials].

    The pilots that add in phase lie at the `positions` [P] where a row of `has_pilot` [N, ..., P]
    is true. Only slopes of less than half a turn between the closest of them can be told apart. A
    peak beyond the main lobe of a still link must be clearly the higher.
    """
    is_resolved, is_in_main_lobe = (np.tile(trials == 0, [len(has_pilot), 1]) for _ in range(2))
    for n, rows in enumerate(has_pilot):
        gaps = [np.diff(np.unique(positions[row])) for row in rows.reshape(-1, len(positions))]
        if gaps := [x for x in gaps if x.size]:
            is_resolved[n] = abs(trials) * min(x.min() for x in gaps) <= np.pi
            is_in_main_lobe[n] = abs(trials) * max(x.sum() for x in gaps) <= np.pi
    scores = powers + noise[..., None] * (CLEAR_EVIDENCE / 2 * is_in_main_lobe)
    best = xla_barrier(tf.argmax(tf.where(is_resolved, scores, -tf.ones_like(scores)), -1))
    return tf.reduce_sum(tf.one_hot(best, len(trials), dtype=powers.dtype) * trials, -1)
