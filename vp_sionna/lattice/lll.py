"""Complex LLL reduction of a batch of triangular bases.

A round takes all even or all odd pairs of neighbours, size-reduces within each, and swaps those
that break the Lovasz condition. A complex matrix is a real tensor [2, rows, columns, C].
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.kernels.elementwise import row_numbers, sum_rows
from vp_sionna.lattice.kernels.forms import materialize, settle

DELTA = 0.99
ROUNDS_PER_COLUMN = 16
# No swap depends on the full size reduction, which costs most. It only keeps the entries small, so
# it waits until they may have grown by this factor.
_MAX_GROWTH = 256


class Reduced(NamedTuple):
    """basis @ transform = (a unitary matrix) @ r."""

    r: tf.Tensor
    """Upper triangular, with a real diagonal."""
    transform: tf.Tensor
    """Gaussian integers."""
    inverse: tf.Tensor


def reduce_basis(r: tf.Tensor) -> Reduced:
    """Reduce the columns of `r`, which is upper triangular with a real diagonal.

    After ROUNDS_PER_COLUMN rounds per column a basis is left as it is by then. It spans the same
    lattice, so precoding with it is still correct.
    """
    size = r.shape[1]
    identity = tf.constant(np.multiply.outer([1, 0], np.eye(size))[..., None], r.dtype)
    state = Reduced(r, *[forms.spread(identity, r)] * 2)
    if size == 1:
        return state

    def goes_on(number: tf.Tensor, last_swap: tf.Tensor, _: Reduced) -> tf.Tensor:
        return (number - last_swap <= 2) & (number < ROUNDS_PER_COLUMN * size)

    def one_round(
        number: tf.Tensor, last_swap: tf.Tensor, old: Reduced, growth: tf.Tensor
    ) -> tuple[Any, ...]:
        new, has_swapped, multiples = _reduce_neighbours(old, number % 2)
        new = Reduced(*(tf.ensure_shape(x, y.shape) for x, y in zip(new, old)))
        growth *= 1 + functools.reduce(tf.maximum, tf.unstack(multiples))
        return number + 1, tf.where(has_swapped, number, last_swap), new, growth

    def one_cycle(*old: Any) -> tuple[Any, ...]:
        *counters, new, _ = tf.while_loop(
            lambda *x: goes_on(*x[:3]) & ~tf.reduce_any(x[3] > _MAX_GROWTH),
            one_round,
            (*old, forms.zeros(r[0, 0, 0]) + 1),
        )
        return *counters, forms.loop(_size_reduce, new, size - 1)

    return tf.while_loop(goes_on, one_cycle, (tf.constant(0), tf.constant(-1), state))[2]


def _size_reduce(step: Any, state: Reduced) -> Reduced:
    """Take the nearest whole multiple of one column from all later ones; the last but one first."""
    r, transform, inverse = state
    i = r.shape[1] - 2 - step
    row = materialize(r[:, i])
    is_later = row_numbers(row[0]) > i
    mu = settle(tf.where(is_later, tf.math.rint(row / row[0, i]), tf.zeros([], r.dtype)))
    r, transform = (
        x - _times(mu[:, None], materialize(x[:, :, i])[:, :, None]) for x in (r, transform)
    )
    added = sum_rows(tf.transpose(_times(mu[:, :, None], inverse), [1, 0, 2, 3]))
    is_own = tf.equal(row_numbers(inverse[0]), i)
    return Reduced(r, transform, tf.where(is_own, inverse + materialize(added)[:, None], inverse))


def _reduce_neighbours(state: Reduced, parity: Any) -> tuple[Reduced, tf.Tensor, tf.Tensor]:
    """One round on the pairs that start at `parity`. A rotation makes r triangular again.

    Also returns whether any were swapped, and the size of each pair's multiple.
    """
    r, transform, inverse = state
    size = r.shape[1]
    index = tf.range(size)
    is_first = tf.equal(index % 2, parity)
    partner = tf.clip_by_value(tf.where(is_first, index + 1, index - 1), 0, size - 1)
    first, second = tf.minimum(index, partner), tf.maximum(index, partner)
    entries = tf.reshape(r, [2, size * size, -1])
    # Each pair's block of r is [[d, a], [0, b]].
    d, a, b = (
        materialize(tf.gather(entries, row * size + column, axis=1))
        for row, column in ((first, first), (first, second), (second, second))
    )
    is_paired, zero = (first < second)[:, None], tf.zeros([], r.dtype)
    mu = settle(tf.where(is_paired, tf.math.rint(a / d[0]), zero))
    a = materialize(a - mu * d[0])
    new_square = tf.square(a[0]) + tf.square(a[1]) + tf.square(b[0])
    swaps = settle((new_square < DELTA * tf.square(d[0])) & is_paired)
    scale = tf.where(swaps, tf.math.rsqrt(new_square), zero)
    own_real = tf.where(is_first[:, None], a[0], -a[0]) * scale + tf.cast(~swaps, r.dtype)
    own, other = materialize(tf.stack([own_real, -a[1] * scale])), materialize(b[0] * scale)

    # The second column loses mu times the first, so in the inverse the first row gains.
    was_second = tf.equal(is_first[:, None], swaps)
    lost = materialize(tf.where(was_second, -mu, zero))[:, None]
    gained = materialize(tf.where(was_second, zero, mu))[:, :, None]
    r, transform = (
        materialize(_mixed(x, tf.gather(x, partner, axis=2), swaps, lost)) for x in (r, transform)
    )
    r = _times(own[:, :, None], r) + other[:, None] * tf.gather(r, partner, axis=1)
    inverse = _mixed(inverse, tf.gather(inverse, partner, axis=1), swaps[:, None], gained)
    return Reduced(r, transform, inverse), tf.reduce_any(swaps), tf.abs(mu[0]) + tf.abs(mu[1])


def _mixed(own: tf.Tensor, partner: tf.Tensor, swaps: tf.Tensor, multiple: tf.Tensor) -> tf.Tensor:
    """Whichever of a pair takes this place, plus a `multiple` of the other."""
    partner = materialize(partner)
    return tf.where(swaps, partner, own) + _times(multiple, tf.where(swaps, own, partner))


def _times(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The elementwise complex product."""
    is_real = tf.constant([[[[True]]], [[[False]]]])
    return a[0] * b + a[1] * tf.where(is_real, -b[1], b[0])
