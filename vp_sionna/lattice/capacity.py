"""The sum capacity of the downlink, which dirty-paper coding reaches and no precoder can pass.

By duality with the uplink it is the largest log2 det(I + P^1/2 G P^1/2), with G = h h^H / no, over
diagonal P >= 0 of trace 1. That is concave in P, and an interior-point method finds it.
"""

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import dot_rows, sum_rows
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.lattice.real_form import scale, squared

_MAX_STEPS, _TOLERANCE = 60, 1e-8
_CENTRING, _TO_BOUNDARY = 0.05, 0.99


def dirty_paper_capacity(channel: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """Return the capacity in bits for H^T [2M, K, C] and `no`, or NaN if it is not found."""
    channel, num_users = tf.cast(channel, tf.float64), channel.shape[1] // 2
    parts = dot_rows(channel[:, :, None], channel[:, None, :num_users]) / tf.cast(no, tf.float64)
    gram = tf.complex(*tf.split(cpu_barrier(parts), 2))
    # The best powers have no slope of their own, so the gradient need not pass them.
    powers = tf.stop_gradient(_best_powers(tf.stop_gradient(gram)))
    loaded = _loaded(gram, powers)
    return sum_rows(tf.math.log1p(_eliminate(loaded, loaded[:, :0])[1])) / np.log(2)


def _best_powers(gram: tf.Tensor) -> tf.Tensor:
    """Take primal-dual Newton steps until each channel's duality gap is within the tolerance."""
    identity = np.eye(gram.shape[0])[..., None]
    # On a singular channel, rounding leaves the gradient no more exact than this.
    tolerance = _TOLERANCE + tf.minimum(1e-15 * tf.reduce_max(abs(gram), [0, 1]), 1e-2)

    def slopes(powers: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the scaled gradient, the negated Hessian, and the channels that are not done."""
        loaded = _loaded(gram, powers)
        shares, _ = _eliminate(loaded, loaded)
        gradient = sum_rows(tf.math.real(shares) * identity)
        total = sum_rows(gradient)
        is_open = tf.reduce_max(gradient / powers, 0) - total > tolerance * total
        return gradient, squared(shares), is_open

    def step(powers: tf.Tensor, prices: tf.Tensor, *slope: tf.Tensor) -> tuple[tf.Tensor, ...]:
        gradient, curvature, is_open = slope
        barrier = _CENTRING * tf.reduce_mean(powers * prices, 0)
        system = curvature + identity * (powers * prices)
        solved, _ = _eliminate(system, tf.stack([gradient + barrier, powers], 1), shift=0)
        free, against = tf.unstack(solved, axis=1)
        change = free - against * (dot_rows(powers, free) / dot_rows(powers, against))
        price_change = barrier / (powers * prices) - 1 - change
        powers = tf.where(is_open, powers * _damped(change), powers)
        powers /= sum_rows(powers)
        return powers, tf.where(is_open, prices * _damped(price_change), prices), *slopes(powers)

    start = tf.ones_like(tf.math.real(gram[0])) / gram.shape[0]
    slope = slopes(start)
    powers, *_, is_open = tf.while_loop(
        lambda *state: tf.reduce_any(state[-1]),
        step,
        (start, sum_rows(slope[0]) + 0 * start, *slope),
        maximum_iterations=_MAX_STEPS,
    )
    return tf.where(is_open, tf.constant(np.nan, powers.dtype), powers)


def _damped(change: tf.Tensor) -> tf.Tensor:
    """Return the factors 1 + change, after a step short enough to keep all of them above 0."""
    return 1 + change * (_TO_BOUNDARY / tf.maximum(-tf.reduce_min(change, 0), _TO_BOUNDARY))


def _times(x: tf.Tensor, factor: tf.Tensor) -> tf.Tensor:
    return scale(x, factor) if x.dtype.is_complex else x * factor


def _loaded(gram: tf.Tensor, powers: tf.Tensor) -> tf.Tensor:
    roots = tf.sqrt(powers)
    return _times(gram, roots * roots[:, None])


def _eliminate(a: tf.Tensor, b: tf.Tensor, shift: int = 1) -> tuple[tf.Tensor, tf.Tensor]:
    """Return (a + shift I)^-1 b by Gauss-Jordan elimination, and the pivots minus `shift`.

    Leaving the shift out of the pivots keeps the digits of small ones.
    """
    rows, pivots = tf.concat([a, b], 1), []
    for k in range(a.shape[0]):
        pivots.append(tf.math.real(rows[k, 0]))
        pivot_row = _times(rows[k, 1:], 1 / (pivots[-1] + shift))
        is_pivot = np.arange(a.shape[0])[:, None, None] == k
        rows = cpu_barrier(tf.where(is_pivot, pivot_row, rows[:, 1:] - rows[:, :1] * pivot_row))
    return rows, tf.stack(pivots)
