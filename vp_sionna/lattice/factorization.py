"""MMSE-QR by the Q2 trick: modified Gram-Schmidt, elementwise across the batch."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.elementwise import column, dot_rows, mark_least, materialize, sum_rows

# The real and imaginary column of a user have equal norms. This handicap settles the tie, which
# rounding would otherwise settle differently in each precision and on each device.
_IMAGINARY_HANDICAP = 1.001
_RANK_TOLERANCE = 4


class Factors(NamedTuple):
    """[H^T; sqrt(alpha) I] = [Q1; Q2] R for C channels, stored level by level."""

    q1: list[tf.Tensor]
    """Column k of Q1, [2M, 1, C]."""
    lower: list[tf.Tensor]
    """Row k of L = Q2^T / sqrt(alpha) up to its diagonal, [k + 1, 1, C]."""
    order: list[tf.Tensor]
    """The real stream that level k serves, [1, C]. Empty for the natural order."""
    alpha: tf.Tensor


def factorize(channel: tf.Tensor, alpha: tf.Tensor, num_largest: int | None = None) -> Factors:
    """Factorise `channel` = H^T [2M, K, C] with the loading `alpha` (a scalar or [C]).

    The lower block is carried divided by sqrt(alpha), so alpha = 0 is no special case, and only
    its rows that are already filled take part. With `num_largest`, the columns are pivoted: that
    many first levels take the largest remaining diagonal of R, all others the smallest.

    A channel that is not finite, all zero, or singular at this precision gets a NaN as the first
    entry of L, which reaches every metric and output of that channel alone.
    """
    num_upper, num_levels = channel.shape[:2]
    columns = channel  # Those still to do: their upper block, then the lower block's filled rows.
    streams = column(range(num_levels), channel, rank=2)

    def inner_products(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        products = dot_rows(left[:num_upper], right[:num_upper])
        if left.shape[0] > num_upper:
            products += alpha * dot_rows(left[num_upper:], right[num_upper:])
        return materialize(products)

    q1, lower, order = [], [], []
    for level in range(num_levels):
        is_last = level == num_levels - 1
        if num_largest is not None:
            if not is_last:
                norms = inner_products(columns, columns) + alpha
                columns, streams = _pivot(columns, streams, norms, num_levels, level < num_largest)
            order.append(streams[:1])
            streams = streams[1:]
        pivot = columns[:, :1]
        products = inner_products(columns, pivot)
        scale = tf.math.rsqrt(products[:1] + alpha)
        q = materialize(tf.concat([pivot * scale, scale[None]], 0))
        q1.append(q[:num_upper])
        lower.append(q[num_upper:])
        if not is_last:
            weights = products[1:] * scale
            columns = materialize(
                tf.concat([columns[:, 1:] - q[:-1] * weights, -q[-1:] * weights], 0)
            )
    nan = tf.constant(np.nan, channel.dtype)
    lower[0] = materialize(tf.where(_is_usable(channel, lower), lower[0], nan))
    return Factors(q1, lower, order, alpha)


def _pivot(
    columns: tf.Tensor, streams: tf.Tensor, norms: tf.Tensor, num_levels: int, largest: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """Swap each channel's chosen column with its first."""
    cost = 1 / norms if largest else norms
    chosen = mark_least(tf.where(streams < num_levels // 2, cost, cost * _IMAGINARY_HANDICAP))

    def swap(block: tf.Tensor) -> tf.Tensor:
        first = dot_rows(tf.transpose(block, [1, 0, 2]), chosen[:, None])[:, None]
        return materialize(
            tf.concat([first, tf.where(chosen[1:] > 0, block[:, :1], block[:, 1:])], 1)
        )

    return swap(columns), swap(streams[None])[0]


def _is_usable(channel: tf.Tensor, lower: list[tf.Tensor]) -> tf.Tensor:
    """Whether the condition number leaves any correct digit. False for NaN, too."""
    num_levels = len(lower)
    half = channel[:, : num_levels // 2]  # The other columns repeat these values.
    mean_power = sum_rows(materialize(dot_rows(half, half))) / (num_levels // 2)
    inverse_power = tf.add_n([dot_rows(row, row) for row in lower])
    limit = (_RANK_TOLERANCE * np.finfo(channel.dtype.as_numpy_dtype).eps) ** -2
    return (mean_power * inverse_power < limit) & (mean_power > 0)
