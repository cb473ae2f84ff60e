"""`factorization.orthonormalize` for XLA, and for graphs of many levels."""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import dot_rows, least_row, pick_row, row_numbers
from vp_sionna.backend.forms import cpu_barrier

Labels = dict[str, tf.Tensor]
"""Values that move with their columns when those are swapped, each [K, C]."""
PivotCost = Callable[[int | tf.Tensor, tf.Tensor, Labels], tf.Tensor]
"""Maps the level, r_kk^2 and the labels of some columns to the cost of taking each one next."""
Item = TypeVar("Item")


def orthonormalize(
    channel: tf.Tensor, alpha: tf.Tensor, labels: Labels, pivot_cost: PivotCost | None
) -> tuple[tf.Tensor, tf.Tensor, Labels]:
    if forms.is_entrywise(channel):
        return _by_entries(channel, alpha, labels, pivot_cost)
    return _in_stages(channel, alpha, labels, pivot_cost)


def _in_stages(
    channel: tf.Tensor, alpha: tf.Tensor, labels: Labels, pivot_cost: PivotCost | None
) -> tuple[tf.Tensor, tf.Tensor, Labels]:
    """Orthonormalise in a few loops, each over levels that share their shapes."""
    num_upper, num_levels = channel.shape[:2]

    def inner(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        upper = dot_rows(a[:num_upper], b[:num_upper])
        return cpu_barrier(upper + alpha * dot_rows(a[num_upper:], b[num_upper:]))

    def eliminate(
        stage: range, k: int | tf.Tensor, state: tuple[tf.Tensor, Labels]
    ) -> tuple[tf.Tensor, Labels]:
        columns, labels = state
        number = tf.cast(k, forms.integer_type())
        if pivot_cost is not None:
            is_filled = row_numbers(columns) < num_upper + stage.start + number
            filled = tf.where(is_filled, columns, tf.zeros([], columns.dtype))
            # Whichever column is chosen will stand above a 1, which adds alpha.
            cost = pivot_cost(stage.start + k, inner(filled, filled) + alpha, labels)
            cost = tf.where(row_numbers(cost) >= number, cost, tf.constant(np.inf, cost.dtype))
            chosen = tf.maximum(least_row(cpu_barrier(cost)), number)
            columns = cpu_barrier(tf.where(is_filled, _swapped(columns, k, chosen), columns))
            labels = {name: _swapped(x[None], k, chosen)[0] for name, x in labels.items()}
        a_k = cpu_barrier(columns[:, k])[:, None]
        products = inner(columns, a_k)  # r_kk r_kj, and so r_kk^2 at j = k
        r_kj_over_r_kk = tf.where(
            row_numbers(products) > number, products / products[k], tf.zeros([], products.dtype)
        )
        return columns - a_k * cpu_barrier(r_kj_over_r_kk), labels

    columns, finished = channel, []  # Those still to do: [upper and filled rows, columns, C].
    for stage in forms.stages(range(num_levels), shortest_loop=4 if num_levels <= 8 else 8):
        count = len(stage)
        units = np.eye(columns.shape[0] + count, columns.shape[1], -columns.shape[0])[..., None]
        # The identity's next rows go below. XLA fuses a padding and a sum, but no concatenation.
        columns = cpu_barrier(tf.pad(columns, [[0, count], [0, 0], [0, 0]]) + units)
        columns, labels = forms.loop(functools.partial(eliminate, stage), (columns, labels), count)
        a = columns[:, :count]
        q = tf.transpose(a * cpu_barrier(tf.math.rsqrt(inner(a, a))), [1, 0, 2])  # a_k / r_kk
        rows = tf.pad(q[:, num_upper:], [[0, 0], [0, num_levels - stage.stop], [0, 0]])
        finished.append(
            (q[:, :num_upper], cpu_barrier(rows), {n: x[:count] for n, x in labels.items()})
        )
        columns, labels = columns[:, count:], {name: x[count:] for name, x in labels.items()}
    return tf.nest.map_structure(lambda *parts: tf.concat(parts, 0), *finished)


def _swapped(x: tf.Tensor, k: int | tf.Tensor, chosen: tf.Tensor) -> tf.Tensor:
    """Return `x` [rows, n, C] with column `k` and each channel's `chosen` column swapped."""
    incoming = cpu_barrier(pick_row(tf.unstack(x, axis=1), chosen))[:, None]
    outgoing, numbers = cpu_barrier(x[:, k])[:, None], row_numbers(x[0])
    is_k = tf.equal(numbers, tf.cast(k, numbers.dtype))
    return tf.where(is_k, incoming, tf.where(tf.equal(numbers, chosen), outgoing, x))


def _by_entries(
    channel: tf.Tensor, alpha: tf.Tensor, labels: Labels, pivot_cost: PivotCost | None
) -> tuple[tf.Tensor, tf.Tensor, Labels]:
    """Orthonormalise with a tensor per entry, so that a GPU keeps a channel in its registers."""
    num_upper, num_levels = channel.shape[:2]
    columns = [list(entries) for entries in zip(*map(tf.unstack, tf.unstack(channel)))]
    marks = [{name: x[j] for name, x in labels.items()} for j in range(num_levels)]

    def inner(a: list[tf.Tensor], b: list[tf.Tensor]) -> tf.Tensor:
        terms = [x * y for x, y in zip(a, b)]
        upper, lower = terms[:num_upper], terms[num_upper:]
        return tf.add_n(upper) + alpha * tf.add_n(lower) if lower else tf.add_n(upper)

    for k in range(num_levels):
        if pivot_cost is not None and k < num_levels - 1:
            left = list(zip(columns[k:], marks[k:]))
            chosen = least_row(
                tf.stack([pivot_cost(k, inner(a, a) + alpha, own) for a, own in left])
            )
            columns[k:], marks[k:] = zip(*_with_chosen_first(left, chosen))
        one_over_r_kk = tf.math.rsqrt(inner(columns[k], columns[k]) + alpha)
        q = columns[k] = [*(x * one_over_r_kk for x in columns[k]), one_over_r_kk]
        for j in range(k + 1, num_levels):
            r_kj = inner(q, columns[j])
            columns[j] = [*(x - r_kj * y for x, y in zip(columns[j], q)), -r_kj * one_over_r_kk]
    zero = 0 * tf.stop_gradient(columns[0][-1])
    q1 = tf.stack([tf.stack(q[:num_upper]) for q in columns])
    lower = tf.stack(
        [tf.stack((q[num_upper:] + [zero] * num_levels)[:num_levels]) for q in columns]
    )
    return q1, lower, {name: tf.stack([own[name] for own in marks]) for name in labels}


def _with_chosen_first(items: list[Item], chosen: tf.Tensor) -> list[Item]:
    """Swap each channel's `chosen` item with its first."""
    first = tf.nest.map_structure(lambda *entries: pick_row(list(entries), chosen), *items)
    return [first] + [
        tf.nest.map_structure(functools.partial(tf.where, tf.equal(chosen, number)), items[0], item)
        for number, item in enumerate(items[1:], 1)
    ]
