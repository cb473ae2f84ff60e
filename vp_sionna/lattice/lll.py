"""Complex LLL reduction of a batch of triangular bases.

A round takes all even or all odd pairs of neighbours, size-reduces within each, and swaps those
that break the Lovasz condition. A complex matrix is a real tensor [2, rows, columns, C].
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms, loops
from vp_sionna.backend.elementwise import row_numbers, sum_rows, times_i
from vp_sionna.backend.forms import cpu_barrier, xla_barrier

DELTA = 0.99
ROUNDS_PER_COLUMN = 16
# No swap depends on the full size reduction, which costs most. It only keeps the entries small, so
# it waits until they may have grown by this factor.
_MAX_GROWTH = 256


class Reduced(NamedTuple):
    """basis @ transform = (a unitary matrix) @ r."""

    r: tf.Tensor
    """Upper triangular, with a real diagonal."""
    transform: tf.Tensor | None
    """Gaussian integers."""
    inverse: tf.Tensor


class _State(NamedTuple):
    rounds_left: tf.Tensor
    """The rounds that each basis may still take, [C]. It is 0 once no pair needs a swap."""
    growth: tf.Tensor
    """A bound on each column's growth since the last size reduction, [columns, C]."""
    matrices: list[tf.Tensor]
    """r, the transform's inverse and, if it is wanted, the transform."""


def reduce_basis(r: tf.Tensor, with_transform: bool = True) -> Reduced:
    """Reduce the columns of `r`, which is upper triangular with a real diagonal.

    After ROUNDS_PER_COLUMN rounds per column a basis is left as it is by then. It spans the same
    lattice, so precoding with it is still correct.
    """
    size = r.shape[1]
    r = tf.pad(r, [[0, 0], [0, size % 2], [0, size % 2], [0, 0]])  # A last column needs a partner.
    identity = tf.constant(np.multiply.outer([1, 0], np.eye(r.shape[1]))[..., None], r.dtype)
    ones = forms.zeros(r[0, 0]) + 1
    identity = forms.spread(identity, r)
    matrices = [r, identity]
    if with_transform:
        matrices.append(identity)

    def cycle(state: _State, goes_on: Callable[[_State], tf.Tensor]) -> _State:
        (state,) = tf.while_loop(
            lambda x: goes_on(x) & ~tf.reduce_any(x.growth > _MAX_GROWTH),
            lambda x: (_even_and_odd_round(size, x),),
            (state,),
        )
        matrices = forms.loop(functools.partial(_size_reduce, size), state.matrices, size - 1)
        return _State(state.rounds_left, forms.zeros(state.growth) + 1, matrices)

    if size > 1:
        start = _State(ones[0] * (ROUNDS_PER_COLUMN * size), ones, matrices)
        # The slowest basis needs three times the mean's rounds, or four in a GPU's large batch.
        narrowings = 0 if forms.current() == "cpu" else 1
        matrices = loops.while_busy(lambda x: x.rounds_left > 0, cycle, start, narrowings).matrices
    r, inverse, *transform = (x[:, :size, :size] for x in matrices)
    return Reduced(r, transform[0] if transform else None, inverse)


def _size_reduce(size: int, step: int | tf.Tensor, matrices: list[tf.Tensor]) -> list[tf.Tensor]:
    """Take the nearest integer multiple of a column from all later ones, from the back."""
    r, inverse, *transform = matrices
    i = size - 2 - step
    row = cpu_barrier(r[:, i])
    is_later = row_numbers(row[0]) > tf.cast(i, forms.integer_type())
    mu = xla_barrier(tf.where(is_later, tf.math.rint(row / row[0, i]), tf.zeros([], r.dtype)))
    r, *transform = (
        x - _times(mu[:, None], cpu_barrier(x[:, :, i])[:, :, None]) for x in (r, *transform)
    )
    added = sum_rows(tf.transpose(_times(mu[:, :, None], inverse), [1, 0, 2, 3]))
    return [r, tf.tensor_scatter_nd_add(inverse, [[0, i], [1, i]], cpu_barrier(added)), *transform]


def _even_and_odd_round(size: int, state: _State) -> _State:
    """Roll the columns by one place and back, so that each round finds its pairs at 0, 2, ..."""
    width = state.growth.shape[0]

    def one_round(parity: int | tf.Tensor, old: tuple) -> tuple:
        is_paired = 2 * tf.range(width // 2)[:, None] + parity < size - 1
        swaps, growth, (r, inverse, *transform) = _reduce_pairs(is_paired, *old[1:])
        own, rolled = tf.range(width), (tf.range(width) + 1 - 2 * parity) % width
        matrices = [_gathered(r, rolled, rolled), _gathered(inverse, rolled, own)]
        matrices += [_gathered(x, own, rolled) for x in transform]
        return old[0] + sum_rows(tf.cast(swaps, r.dtype)), tf.gather(growth, rolled), matrices

    found = 0 * state.rounds_left, *state[1:]
    if forms.current() == "gpu":  # Unrolled, the rolls cost it no pass of their own.
        num_swaps, *others = one_round(1, one_round(0, found))
    else:
        num_swaps, *others = forms.loop(one_round, found, 2)
    return _State(tf.minimum(num_swaps, 1) * (state.rounds_left - 2), *others)


def _reduce_pairs(
    is_paired: tf.Tensor, growth: tf.Tensor, matrices: list[tf.Tensor]
) -> tuple[tf.Tensor, tf.Tensor, list[tf.Tensor]]:
    """Size-reduce and swap columns 0 and 1, 2 and 3, ... A rotation makes r triangular again."""
    r, inverse, *transform = matrices
    size, zero = r.shape[1], tf.zeros([], r.dtype)
    # Each pair's block of r is [[d, a], [0, b]].
    corners, entries = np.arange(0, size, 2) * (size + 1), tf.reshape(r, [2 * size * size, -1])
    d, a, b = (
        cpu_barrier(tf.gather(entries, corners + offset))
        for offset in (0, np.array([[1], [size * size + 1]]), size + 1)
    )
    mu = xla_barrier(tf.where(is_paired, tf.math.rint(a / d), zero))
    a = cpu_barrier(a - mu * d)
    new_square = tf.square(a[0]) + tf.square(a[1]) + tf.square(b)
    swaps = xla_barrier((new_square < DELTA * tf.square(d)) & is_paired)
    # From here on, the two places of a pair have an axis of their own.
    is_first, swapped = np.array([[True], [False]]), swaps[:, None]
    was_second, mu = cpu_barrier(tf.equal(is_first, swapped)), mu[:, :, None]
    scale = cpu_barrier(tf.where(swaps, tf.math.rsqrt(new_square), zero))[:, None]
    own_real = tf.where(is_first, a[0, :, None], -a[0, :, None]) * scale + tf.cast(
        ~swapped, r.dtype
    )
    own = cpu_barrier(tf.stack([own_real, tf.repeat(-a[1, :, None] * scale, 2, 1)]))
    other = cpu_barrier(b[:, None] * scale)

    def mix_columns(x: tf.Tensor) -> tf.Tensor:
        first, second = tf.split(tf.reshape(x, [2, size, size // 2, 2, -1]), 2, 3)
        return tf.where(was_second, second - _times(mu[:, None], first), first)

    # The second column loses mu times the first, so in the inverse the first row gains.
    first, second = tf.split(tf.reshape(inverse, [2, size // 2, 2, size, -1]), 2, 2)
    gained = first + _times(mu[:, :, :, None], second)
    inverse = tf.where(was_second[:, :, None], second, gained)
    rows = tf.reshape(cpu_barrier(mix_columns(r)), [2, size // 2, 2, size, -1])
    r = _times(own[:, :, :, None], rows) + other[:, :, None] * tf.reverse(rows, [2])
    growth = tf.reshape(growth, [size // 2, 2, -1])
    growth += (tf.abs(mu[0]) + tf.abs(mu[1])) * tf.reverse(growth, [1])
    growth = tf.reshape(tf.where(swapped, tf.reverse(growth, [1]), growth), [size, -1])
    matrices = [r, inverse, *map(mix_columns, transform)]
    return swaps, growth, [cpu_barrier(tf.reshape(x, [2, size, size, -1])) for x in matrices]


def _gathered(x: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
    """Reorder rows and columns by a gather on the first axis, as XLA would transpose for others."""
    size = x.shape[1]
    places = (np.arange(2, dtype=np.int32)[:, None] * size + rows)[:, :, None] * size + columns
    return tf.gather(tf.reshape(x, [2 * size * size, -1]), places)


def _times(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return the elementwise complex product."""
    return a[0] * b + a[1] * times_i(b)
