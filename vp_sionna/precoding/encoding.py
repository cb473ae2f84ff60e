"""The third step: search for t, and filter to v = Q1 L (s + tau t), eqs. (4) and (5).

A stream is one of the K real symbols. In stream order, all users' real parts come first. In level
order, the streams stand as the search decides them.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import column, dot_rows, matvec, pick_row, sum_rows
from vp_sionna.backend.forms import cpu_barrier, integer_type, xla_barrier, zeros
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.real_form import per_stream, per_user
from vp_sionna.lattice.tree import SearchResult, Tree
from vp_sionna.precoding.normalization import Distortion
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.search import Search, run_search


class Encoded(NamedTuple):
    """F vectors on each of C channels, before their power is normalised."""

    v: tf.Tensor
    """The transmit vectors, [2M, F, C]."""
    power: tf.Tensor
    """|v|^2, or for a linear precoder its mean over the data, [1, F, C]."""
    distortion: Distortion
    found: SearchResult
    """The search's result, with t in the users' order. Without details, t may be None."""


class Filtered(NamedTuple):
    """What the filter Q1 L makes of the vectors u."""

    v: tf.Tensor
    power: tf.Tensor
    """|v|^2, [F, C]."""
    residual: tf.Tensor
    """u - H v, by which regularisation makes each stream miss its u, [K, F, C]."""


def encode(
    options: Options,
    search: Search,
    factors: Factors,
    symbols: tf.Tensor,
    served: tf.Tensor | None = None,
    with_details: bool = False,
) -> Encoded:
    """Perturb the real `symbols` [K, F, C] as `search` decides, and filter them.

    No gradient passes through t.
    """
    if served is not None:
        symbols = tf.where(per_stream(served), symbols, tf.zeros([], symbols.dtype))
    if search.function is None:
        return _encode_linearly(options, factors, symbols)

    # The search gets the symbols with one period, in the basis and the order of the factors.
    tau, reduction, searched = options.tau, factors.reduction, symbols
    periods = None
    if options.relative_periods is not None:
        periods = per_stream(column(options.relative_periods, symbols))
        searched /= periods
    if reduction is not None:
        searched = matvec(reduction.inverse, searched)
        removed_periods = xla_barrier(tf.stop_gradient(tf.math.rint(searched / tau)))
        searched -= tau * removed_periods
    searched = _to_level_order(searched, factors.order)

    # The search has its own T, so this tree sets none.
    tree = Tree(tf.stop_gradient(factors.lower), tf.stop_gradient(searched), tau, None)
    found = run_search(search, tree)
    t = tf.stop_gradient(found.perturbation)
    v, power, residual = _filter(factors, cpu_barrier(searched + tau * t))
    if periods is not None:
        residual *= periods

    if not (with_details or options.is_shaped):
        distortion = Distortion(per_user(tf.square(residual)))
        return Encoded(v, power[None], distortion, found._replace(perturbation=None))
    t = _to_stream_order(t, factors.order)
    if reduction is not None:
        t = matvec(reduction.transform, t - removed_periods)
    offsets = t * (tau if periods is None else tau * periods)
    distortion = _distortion(options, symbols, offsets, residual)
    return Encoded(v, power[None], distortion, found._replace(perturbation=t))


def unit_responses(factors: Factors) -> Filtered:
    """Send a 1 to each user in turn, which makes F = U vectors."""
    size, dtype = factors.lower.shape[0], factors.lower.dtype
    units = tf.constant(np.eye(size, size // 2)[..., None], dtype)
    return _filter(factors, _to_level_order(units, factors.order))


def _encode_linearly(options: Options, factors: Factors, symbols: tf.Tensor) -> Encoded:
    """Filter the symbols with t = 0. The power is the mean over the data, as in eq. (2)."""
    sent = _filter(factors, _to_level_order(symbols, factors.order))
    zero = 0 * tf.stop_gradient(sent.power)  # It is NaN where the symbols are not finite.

    # Data of unit energy has the same mean effect as a 1 sent to each user in turn.
    units = unit_responses(factors)

    def summed_over_units(values: tf.Tensor) -> tf.Tensor:
        return per_user(tf.reduce_sum(values, 1, keepdims=True)) + zero

    interference = summed_over_units(tf.square(units.residual))
    distortion = Distortion(interference, excess_energy=tf.zeros_like(interference))
    if options.is_shaped:
        is_own = np.eye(*units.residual.shape[:2])[..., None]
        distortion = distortion._replace(
            energy=tf.ones_like(interference),
            loss=summed_over_units(units.residual * is_own),
            scatter=summed_over_units(tf.square(units.residual) * (1 - is_own)),
        )
    found = SearchResult(zeros(symbols), tf.zeros_like(symbols[:0]), 0)
    return Encoded(sent.v, (sum_rows(units.power) + zero)[None], distortion, found)


def _filter(factors: Factors, u: tf.Tensor) -> Filtered:
    w = matvec(factors.lower, u)
    v = matvec(factors.q1, w, transposed=True)
    # u - H v = alpha L^T L u, which unlike the difference itself loses no digits.
    residual = factors.alpha * matvec(factors.lower, w, transposed=True)
    residual = _to_stream_order(residual, factors.order)
    if factors.reduction is not None:
        residual = matvec(factors.reduction.inverse, residual, transposed=True)
    if factors.scales is not None:
        residual /= tf.square(factors.scales[:, None])
    return Filtered(v, cpu_barrier(dot_rows(v, v)), residual)


def _distortion(
    options: Options, symbols: tf.Tensor, offsets: tf.Tensor, residual: tf.Tensor
) -> Distortion:
    """Describe what the users receive, from s, tau t and u - H v, each [K, F, C]."""
    u = symbols + offsets
    distortion = Distortion(per_user(tf.square(residual)), per_user(offsets * (symbols + u)))
    if not options.is_shaped:
        return distortion
    energy = per_user(tf.square(u))
    loss = tf.math.divide_no_nan(per_user(u * residual), energy)
    scatter = per_user(tf.square(residual - per_stream(loss) * u))
    return distortion._replace(energy=energy, loss=loss, scatter=scatter)


def _to_level_order(x: tf.Tensor, order: tf.Tensor | None) -> tf.Tensor:
    if order is None:
        return x
    return xla_barrier(pick_row(x, tf.cast(order, integer_type())[:, None]))


def _to_stream_order(x: tf.Tensor, order: tf.Tensor | None) -> tf.Tensor:
    if order is None:
        return x
    serves = tf.equal(order[:, None, None], column(range(x.shape[0]), order, rank=3))
    return dot_rows(tf.cast(serves, x.dtype), x[:, None])
