"""MMSE-QR by the Q2 trick, eq. (9): modified Gram-Schmidt, elementwise across the batch.

    [H^T; sqrt(alpha) I] = [Q1; Q2] R,  so  L = R^-T = Q2^T / sqrt(alpha)

The lower block is carried divided by sqrt(alpha), so alpha = 0 is no special case and R is never
inverted. Only the rows of it that are already filled take part.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.kernels import qr as entrywise_qr
from vp_sionna.lattice.kernels.elementwise import (
    column,
    dot_rows,
    least_row,
    pick_row,
    row_numbers,
    squared_norm,
)
from vp_sionna.lattice.kernels.forms import materialize

# The real and imaginary column of a user have equal norms. This handicap settles the tie, which
# rounding would otherwise settle differently in each precision and on each device.
_IMAGINARY_HANDICAP = 1.001
_RANK_TOLERANCE = 4

# What follows a column through pivoting: the stream that it serves ("order") and its scale.
Labels = dict[str, tf.Tensor]


class Basis(NamedTuple):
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
    basis: Basis | None = None
    """Set if the basis is reduced. `order` and the columns of L then run over its vectors."""


def factorize(
    channel: tf.Tensor,
    alpha: tf.Tensor,
    num_largest: int | None = None,
    scales: tf.Tensor | None = None,
) -> Factors:
    """Factorise `channel` = H^T [2M, K, C] with the loading `alpha` (a scalar or [C]).

    With `num_largest`, the columns are pivoted: that many first levels take the largest remaining
    r_kk over its stream's scale, all others the smallest.

    A channel that is not finite, all zero, or singular at this precision gets a NaN in the first
    row of L, which reaches every metric and output of that channel alone.
    """
    num_levels = channel.shape[1]
    labels, pivot_cost = {} if scales is None else {"scales": scales}, None
    if num_largest is not None:
        labels["order"] = column(range(num_levels), channel, rank=2)
        pivot_cost = functools.partial(_pivot_cost, num_levels, num_largest)
    labels = {name: forms.spread(x, channel[0]) for name, x in labels.items()}
    orthonormalize = entrywise_qr.orthonormalize if forms.is_entrywise(channel) else _orthonormalize
    q1, lower, labels = orthonormalize(channel, alpha, labels, pivot_cost)
    is_usable = materialize(_is_usable(channel, lower))
    first, *others = (
        row if scales is None else row * labels["scales"] for row in tf.unstack(lower)
    )
    first = tf.where(is_usable, first, tf.constant(np.nan, first.dtype))
    return Factors(q1, materialize(tf.stack([first, *others])), alpha, labels.get("order"), scales)


def _orthonormalize(
    channel: tf.Tensor, alpha: tf.Tensor, labels: Labels, pivot_cost: Callable | None
) -> tuple[tf.Tensor, tf.Tensor, Labels]:
    """(Q1^T, L, `labels` in the order of the levels), one stage of levels after another."""
    num_upper, num_levels = channel.shape[:2]

    def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        upper = dot_rows(a[:num_upper], b[:num_upper])
        return materialize(upper + alpha * dot_rows(a[num_upper:], b[num_upper:]))

    def eliminate(
        stage: range, k: Any, state: tuple[tf.Tensor, Labels]
    ) -> tuple[tf.Tensor, Labels]:
        columns, labels = state
        if pivot_cost is not None:
            is_filled = row_numbers(columns) < num_upper + stage.start + k
            filled = tf.where(is_filled, columns, tf.zeros([], columns.dtype))
            # Whichever column is chosen will stand above a 1, which adds alpha.
            cost = pivot_cost(stage.start + k, inner(filled, filled) + alpha, labels)
            cost = tf.where(row_numbers(cost) >= k, cost, tf.constant(np.inf, cost.dtype))
            chosen = tf.maximum(least_row(materialize(cost)), k)
            columns = materialize(tf.where(is_filled, _swapped(columns, k, chosen), columns))
            labels = {name: _swapped(x[None], k, chosen)[0] for name, x in labels.items()}
        a_k = materialize(columns[:, k])[:, None]
        products = inner(columns, a_k)  # r_kk r_kj, and so r_kk^2 at j = k
        r_kj_over_r_kk = tf.where(
            row_numbers(products) > k, products / products[k], tf.zeros([], products.dtype)
        )
        return columns - a_k * materialize(r_kj_over_r_kk), labels

    columns, finished = channel, []  # Those still to do: [upper and filled rows, columns, C].
    for stage in forms.stages(range(num_levels), shortest_loop=4 if num_levels <= 8 else 8):
        count = len(stage)
        columns = _above_unit_rows(columns, count)
        columns, labels = forms.loop(functools.partial(eliminate, stage), (columns, labels), count)
        a = columns[:, :count]
        q = tf.transpose(a * materialize(tf.math.rsqrt(inner(a, a))), [1, 0, 2])  # a_k / r_kk
        rows = tf.pad(q[:, num_upper:], [[0, 0], [0, num_levels - stage.stop], [0, 0]])
        finished.append(
            (q[:, :num_upper], materialize(rows), {n: x[:count] for n, x in labels.items()})
        )
        columns, labels = columns[:, count:], {name: x[count:] for name, x in labels.items()}
    return tf.nest.map_structure(lambda *parts: tf.concat(parts, 0), *finished)


def _above_unit_rows(columns: tf.Tensor, count: int) -> tf.Tensor:
    """`columns` with the next `count` rows of the identity below."""
    num_rows, num_columns = columns.shape[:2]
    units = tf.constant(np.eye(num_rows + count, num_columns, -num_rows)[..., None], columns.dtype)
    if forms.tracing_for_xla():  # It fuses these two, but not a concatenation.
        return materialize(tf.pad(columns, [[0, count], [0, 0], [0, 0]]) + units)
    return tf.concat([columns, forms.spread(units[num_rows:], columns[:1])], 0)


def _pivot_cost(
    num_levels: int, num_largest: int, level: Any, r_kk_squared: tf.Tensor, labels: Labels
) -> tf.Tensor:
    """The column with the least cost comes next."""
    size = r_kk_squared / labels.get("scales", 1) ** 2
    cost = tf.where(level < num_largest, 1 / size, size)
    return tf.where(labels["order"] < num_levels // 2, cost, cost * _IMAGINARY_HANDICAP)


def _swapped(x: tf.Tensor, k: Any, chosen: tf.Tensor) -> tf.Tensor:
    """`x` [rows, n, C] with each channel's `chosen` column in place of column `k`, and back."""
    incoming = materialize(pick_row(tf.unstack(x, axis=1), chosen))[:, None]
    outgoing, numbers = materialize(x[:, k])[:, None], row_numbers(x[0])
    return tf.where(
        tf.equal(numbers, k), incoming, tf.where(tf.equal(numbers, chosen), outgoing, x)
    )


def _is_usable(channel: tf.Tensor, lower: tf.Tensor) -> tf.Tensor:
    """Whether the condition number leaves any correct digit. False for NaN, too."""
    mean_power = squared_norm(channel) / channel.shape[1]
    limit = (_RANK_TOLERANCE * np.finfo(channel.dtype.as_numpy_dtype).eps) ** -2
    return (mean_power * squared_norm(lower) < limit) & (mean_power > 0)
