"""From factors and symbols to the transmit vector v = Q1 L (s + tau t)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.elementwise import column, dot_rows, materialize, sum_rows
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.tree import SearchResult


class Encoded(NamedTuple):
    """F vectors on each of C channels, before the power is normalised."""

    v: tf.Tensor
    """[2M, F, C]"""
    power: tf.Tensor
    """|v|^2, or for a linear precoder its mean over the data, [F, C]."""
    interference: tf.Tensor
    """|H v - (s + tau t)|^2 per user, or for a linear precoder its mean over the data, [F, C]."""
    search: SearchResult


def encode_perturbed(
    factors: Factors,
    symbols: tf.Tensor,
    tau: float,
    search: Callable[[list[tf.Tensor], tf.Tensor], SearchResult],
) -> Encoded:
    """Perturb `symbols` [K, F, C] as `search` decides, and filter them. No gradient passes t."""
    symbols = _to_level_order(symbols, factors.order)
    found = search([tf.stop_gradient(row) for row in factors.lower], tf.stop_gradient(symbols))
    shifts = tf.stop_gradient(found.perturbation)
    v, power, interference = _filter(factors, materialize(symbols + tau * shifts))
    found = found._replace(perturbation=_to_stream_order(shifts, factors.order))
    return Encoded(v, power, interference, found)


def encode_linear(factors: Factors, symbols: tf.Tensor) -> Encoded:
    """Filter `symbols` [K, F, C] with t = 0."""
    v, power, _ = _filter(factors, symbols)
    # Unit-energy data has the mean effect of a 1 sent to each user in turn.
    num_levels = len(factors.lower)
    probes = tf.constant(np.eye(num_levels, num_levels // 2)[..., None], symbols.dtype)
    _, probe_power, probe_interference = _filter(factors, probes)
    zero = 0 * tf.stop_gradient(power)  # NaN where the symbols are not finite
    found = SearchResult(tf.zeros_like(symbols), tf.zeros_like(symbols[:0]), 0)
    return Encoded(v, sum_rows(probe_power) + zero, sum_rows(probe_interference) + zero, found)


def _filter(factors: Factors, u: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """(v, |v|^2, residual interference per user) for the perturbed symbols `u`."""
    w = [materialize(dot_rows(row, u[: row.shape[0]])) for row in factors.lower]
    v = materialize(tf.add_n([q * weight for q, weight in zip(factors.q1, w)]))
    power = materialize(dot_rows(v, v))
    # Q is orthonormal, so |w|^2 = |v|^2 + |H v - u|^2 / alpha.
    excess = tf.add_n([tf.square(weight) for weight in w]) - power
    return v, power, tf.abs(excess) * factors.alpha / (len(w) // 2)


def _to_level_order(x: tf.Tensor, order: list[tf.Tensor]) -> tf.Tensor:
    return (
        materialize(dot_rows(tf.transpose(_permutation(order), [1, 0, 2, 3]), x[:, None]))
        if order
        else x
    )


def _to_stream_order(x: tf.Tensor, order: list[tf.Tensor]) -> tf.Tensor:
    return dot_rows(_permutation(order), x[:, None]) if order else x


def _permutation(order: list[tf.Tensor]) -> tf.Tensor:
    """1 where a level serves a stream, [level, stream, 1, C]."""
    served = materialize(tf.stack(order))[:, None]
    return tf.cast(tf.equal(served, column(range(len(order)), served, rank=3)), served.dtype)
