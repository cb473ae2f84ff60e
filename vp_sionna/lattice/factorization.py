"""MMSE-QR by the Q2 trick, eq. (9): modified Gram-Schmidt, elementwise across the batch.

    [H^T; sqrt(alpha) I] = [Q1; Q2] R,  so  L = R^-T = Q2^T / sqrt(alpha)

The lower block is carried divided by sqrt(alpha), so alpha = 0 is no special case and R is never
inverted. Only the rows of it that are already filled take part.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import (
    column,
    dot_rows,
    least_row,
    squared_norm,
    swap_to_front,
)
from vp_sionna.backend.forms import cpu_barrier, is_traced_in_loops, spread
from vp_sionna.lattice import factorization_xla
from vp_sionna.lattice.factorization_xla import Labels, PivotCost

# The real and imaginary column of a user have equal norms. This handicap settles the tie, which
# rounding would otherwise settle differently in each precision and on each device.
_IMAGINARY_HANDICAP = 1.001
_RANK_TOLERANCE = 4


class Reduction(NamedTuple):
    """A change of basis of the integers t, [K, K, C] each."""

    transform: tf.Tensor | None
    """Without it, t is reported in the reduced basis."""
    inverse: tf.Tensor


class Factors(NamedTuple):
    """The factors of C channels, in the order of the levels."""

    q1: tf.Tensor
    """Q1^T, [K, 2M, C]."""
    lower: tf.Tensor
    """L, its columns times `scales`, [K, K, C]."""
    alpha: tf.Tensor
    order: tf.Tensor | None
    """The real stream that each level serves, [K, C]; None for the natural order."""
    scales: tf.Tensor | None
    """What each stream's s + tau t is multiplied by, [K, C]; None for all ones."""
    reduction: Reduction | None = None
    """If set, `order` and the columns of L run over the vectors of the reduced basis."""


def orthonormalize(
    columns: tf.Tensor, alpha: tf.Tensor, labels: Labels, pivot_cost: PivotCost | None
) -> tuple[tf.Tensor, tf.Tensor, Labels]:
    """Return (Q1^T, L, `labels` in the order of the levels) for H^T.

    Labels follow their columns.
    """
    num_upper, num_levels = columns.shape[:2]
    if is_traced_in_loops(num_levels):
        return factorization_xla.orthonormalize(columns, alpha, labels, pivot_cost)

    def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        upper = dot_rows(a[:num_upper], b[:num_upper])
        return upper + alpha * dot_rows(a[num_upper:], b[num_upper:])

    done = []
    for k in range(num_levels):
        if pivot_cost is not None:  # Whichever is chosen will stand above a 1, which adds alpha.
            chosen = least_row(pivot_cost(k, inner(columns, columns) + alpha, labels))
            columns = swap_to_front(columns, chosen)
            labels = {name: swap_to_front(x, chosen) for name, x in labels.items()}
        identity_row = spread(column(np.eye(num_levels - k)[0], columns, rank=2), columns[:1])
        columns = tf.concat([columns, identity_row], 0)
        a_k = columns[:, :1]
        products = inner(columns, a_k)  # r_kk r_kj, which starts with r_kk^2
        q_k = tf.pad(a_k[:, 0] * tf.math.rsqrt(products[0]), [[0, num_levels - 1 - k], [0, 0]])
        done.append((q_k[:num_upper], q_k[num_upper:], {name: x[0] for name, x in labels.items()}))
        columns = columns[:, 1:] - a_k * (products[1:] / products[0])
        labels = {name: x[1:] for name, x in labels.items()}
    return tf.nest.map_structure(lambda *rows: tf.stack(rows), *done)


def factorize(
    channel: tf.Tensor,
    alpha: tf.Tensor,
    num_largest: int | None = None,
    scales: tf.Tensor | None = None,
    unscheduled: tf.Tensor | None = None,
    by_user: bool = False,
) -> Factors:
    """Factorise `channel` = H^T [2M, K, C] with the loading `alpha` (a scalar or [C]).

    With `num_largest`, the columns are pivoted: that many first levels take the largest remaining
    r_kk over its stream's scale, all others the smallest. Streams with a 1 in `unscheduled` [K, C]
    come last, so that the search spends nothing on them. `by_user` takes the users one after
    another, where the natural order takes all real parts first.

    A channel that is not finite, all zero, or singular at this precision gets a NaN in the first
    row of L, which reaches every metric and output of that channel alone.
    """
    num_levels = channel.shape[1]
    labels = {
        name: x
        for name, x in {"scales": scales, "unscheduled": unscheduled}.items()
        if x is not None
    }
    pivot_cost = None
    if num_largest is not None or unscheduled is not None:
        pivot_cost = functools.partial(_pivot_cost, num_levels, num_largest, by_user)
    if pivot_cost or by_user:
        labels["order"] = column(range(num_levels), channel, rank=2)  # The stream of each column.
    if by_user:
        streams = np.arange(num_levels).reshape(2, -1).T.ravel()
        channel = cpu_barrier(tf.gather(channel, streams, axis=1))
        labels = {name: tf.gather(x, streams) for name, x in labels.items()}
    labels = {name: spread(x, channel[0]) for name, x in labels.items()}
    q1, lower, labels = orthonormalize(channel, alpha, labels, pivot_cost)
    is_sound = cpu_barrier(is_usable(channel, lower))
    first, *others = (
        row if scales is None else row * labels["scales"] for row in tf.unstack(lower)
    )
    first = tf.where(is_sound, first, tf.constant(np.nan, first.dtype))
    return Factors(q1, cpu_barrier(tf.stack([first, *others])), alpha, labels.get("order"), scales)


def _pivot_cost(
    num_levels: int,
    num_largest: int | None,
    by_user: bool,
    level: int,
    r_kk_squared: tf.Tensor,
    labels: Labels,
) -> tf.Tensor:
    """The column with the least cost comes next."""
    cost = labels["order"]
    if by_user:
        cost = tf.where(cost < num_levels // 2, cost, cost - num_levels // 2 + 0.5)
    if num_largest is not None:
        size = r_kk_squared / labels.get("scales", 1) ** 2
        cost = tf.where(level < num_largest, 1 / size, size)
        cost = tf.where(labels["order"] < num_levels // 2, cost, cost * _IMAGINARY_HANDICAP)
    return (
        tf.where(labels["unscheduled"] > 0, cost.dtype.max, cost)
        if "unscheduled" in labels
        else cost
    )


def is_usable(channel: tf.Tensor, lower: tf.Tensor) -> tf.Tensor:
    """Return whether the condition number leaves any correct digit. False for NaN, too."""
    mean_power = squared_norm(channel) / channel.shape[1]
    limit = (_RANK_TOLERANCE * np.finfo(channel.dtype.as_numpy_dtype).eps) ** -2
    return (mean_power * squared_norm(lower) < limit) & (mean_power > 0)
