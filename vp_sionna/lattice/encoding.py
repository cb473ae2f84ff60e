"""From factors and symbols to the transmit vector v = Q1 L (s + tau t), eqs. (4) and (5)."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.kernels.elementwise import column, dot_rows, matvec, pick_row, sum_rows
from vp_sionna.lattice.kernels.forms import integer_type, materialize, settle, zeros
from vp_sionna.lattice.real_form import per_user
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.lattice.unbiasing import Arrival


class Encoded(NamedTuple):
    """F vectors on each of C channels, before the power is normalised."""

    v: tf.Tensor
    """[2M, F, C]"""
    power: tf.Tensor
    """|v|^2, or for a linear precoder its mean over the data, [F, C]."""
    interference: tf.Tensor
    """The power by which each user's z misses s + tau t, or that mean of it, [U, F, C]."""
    search: SearchResult
    arrival: Callable[[], Arrival]
    """A sweep asks for it only on a shaped link."""


def encode_perturbed(
    factors: Factors,
    symbols: tf.Tensor,
    tau: float,
    search: Callable[[tf.Tensor, tf.Tensor], SearchResult],
    periods: tuple[float, ...] | None = None,
) -> Encoded:
    """Perturb `symbols` [K, F, C] as `search` decides, and filter them. No gradient passes t.

    `periods` has each user's tau over the search's, where they differ.
    """
    own_symbols, units = symbols, None if periods is None else column(2 * periods, symbols)
    if units is not None:
        symbols /= units
    if factors.reduction is not None:
        symbols = matvec(factors.reduction.inverse, symbols)
        turns = settle(tf.stop_gradient(tf.math.rint(symbols / tau)))
        symbols -= tau * turns
    symbols = _to_level_order(symbols, factors.order)
    found = search(tf.stop_gradient(factors.lower), tf.stop_gradient(symbols))
    shifts = tf.stop_gradient(found.perturbation)
    v, power, residual = _filter(factors, materialize(symbols + tau * shifts))
    if units is not None:
        residual *= units
    shifts = _to_stream_order(shifts, factors.order)
    if factors.reduction is not None and factors.reduction.transform is not None:
        shifts = matvec(factors.reduction.transform, shifts - turns)

    def arrival() -> Arrival:
        offsets = shifts * (tau if units is None else tau * units)
        return Arrival.of_vectors(own_symbols, offsets, residual)

    interference = per_user(tf.square(residual))
    return Encoded(v, power, interference, found._replace(perturbation=shifts), arrival)


def encode_linear(factors: Factors, symbols: tf.Tensor) -> Encoded:
    """Filter `symbols` [K, F, C] with t = 0. The power is that of eq. (2)."""
    v, power, _ = _filter(factors, _to_level_order(symbols, factors.order))
    # Unit-energy data has the mean effect of a 1 sent to each user in turn.
    probe_power, residual = probed(factors)
    zero = 0 * tf.stop_gradient(power)  # NaN where the symbols are not finite
    interference = tf.reduce_sum(per_user(tf.square(residual)), 1, keepdims=True) + zero
    found = SearchResult(zeros(symbols), tf.zeros_like(symbols[:0]), 0)
    arrival = functools.partial(Arrival.of_probes, residual, zero)
    return Encoded(v, sum_rows(probe_power) + zero, interference, found, arrival)


def probed(factors: Factors) -> tuple[tf.Tensor, tf.Tensor]:
    """|v|^2 [U, C] and u - H v [K, U, C] when a 1 is sent to each user in turn."""
    size, dtype = factors.lower.shape[0], factors.lower.dtype
    probes = tf.constant(np.eye(size, size // 2)[..., None], dtype)
    return _filter(factors, _to_level_order(probes, factors.order))[1:]


def _filter(factors: Factors, u: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """(v, |v|^2, each stream's u - H v) for the perturbed symbols `u`."""
    w = matvec(factors.lower, u)
    v = matvec(factors.q1, w, transposed=True)
    # u - H v = alpha L^T L u, which unlike the difference itself loses no digits.
    residual = factors.alpha * matvec(factors.lower, w, transposed=True)
    residual = _to_stream_order(residual, factors.order)
    if factors.reduction is not None:
        residual = matvec(factors.reduction.inverse, residual, transposed=True)
    if factors.scales is not None:
        residual /= tf.square(factors.scales[:, None])
    return v, materialize(dot_rows(v, v)), residual


def _to_level_order(x: tf.Tensor, order: tf.Tensor | None) -> tf.Tensor:
    if order is None:
        return x
    return settle(pick_row(x, tf.cast(order, integer_type())[:, None]))


def _to_stream_order(x: tf.Tensor, order: tf.Tensor | None) -> tf.Tensor:
    if order is None:
        return x
    serves = tf.equal(order[:, None, None], column(range(x.shape[0]), order, rank=3))
    return dot_rows(tf.cast(serves, x.dtype), x[:, None])
