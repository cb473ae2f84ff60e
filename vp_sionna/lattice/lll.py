"""Complex LLL reduction of a batch of triangular bases.

A round size-reduces every column, and then swaps all even or all odd neighbours that break the
Lovasz condition. A complex matrix is a real tensor [2, rows, columns, C] of its two parts.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice import forms
from vp_sionna.lattice.elementwise import row_numbers, sum_rows
from vp_sionna.lattice.forms import materialize, settle

DELTA = 0.99
ROUNDS_PER_COLUMN = 16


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

    def one_round(number: tf.Tensor, last_swap: tf.Tensor, old: Reduced) -> tuple[Any, ...]:
        new, has_swapped = _swap_neighbours(forms.loop(_size_reduce, old, size - 1), number % 2)
        new = Reduced(*(tf.ensure_shape(x, y.shape) for x, y in zip(new, old)))
        return number + 1, tf.where(has_swapped, number, last_swap), new

    def goes_on(number: tf.Tensor, last_swap: tf.Tensor, _: Reduced) -> tf.Tensor:
        return (number - last_swap <= 2) & (number < ROUNDS_PER_COLUMN * size)

    return tf.while_loop(goes_on, one_round, (tf.constant(0), tf.constant(-1), state))[2]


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


def _swap_neighbours(state: Reduced, parity: tf.Tensor) -> tuple[Reduced, tf.Tensor]:
    """Swap the pairs that start at `parity`, and rotate their rows to make r triangular again."""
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
    new_square = tf.square(a[0]) + tf.square(a[1]) + tf.square(b[0])
    swaps = settle((new_square < DELTA * tf.square(d[0])) & (first < second)[:, None])
    scale = tf.where(swaps, tf.math.rsqrt(new_square), tf.zeros([], r.dtype))
    own_real = tf.where(is_first[:, None], a[0], -a[0]) * scale + tf.cast(~swaps, r.dtype)
    own, other = materialize(tf.stack([own_real, -a[1] * scale])), materialize(b[0] * scale)

    r, transform = (
        materialize(tf.where(swaps, tf.gather(x, partner, axis=2), x)) for x in (r, transform)
    )
    r = _times(own[:, :, None], r) + other[:, None] * tf.gather(r, partner, axis=1)
    inverse = tf.where(swaps[:, None], tf.gather(inverse, partner, axis=1), inverse)
    return Reduced(r, transform, inverse), tf.reduce_any(swaps)


def _times(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """The elementwise complex product."""
    signs = tf.constant([[[[-1]]], [[[1]]]], b.dtype)
    return a[0] * b + a[1] * signs * tf.reverse(b, [0])
