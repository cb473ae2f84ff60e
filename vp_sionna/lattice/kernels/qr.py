"""The steps of `factorization.factorize` with one tensor per matrix entry, for a GPU.

XLA merges such ops into a few kernels, in which a thread keeps one channel in its registers.
"""

import functools
from typing import Any

import tensorflow as tf

from vp_sionna.lattice.kernels.elementwise import least_row, pick_row


def orthonormalize(
    channel: tf.Tensor, alpha: tf.Tensor, labels: dict[str, tf.Tensor], pivot_cost: Any
) -> tuple[tf.Tensor, tf.Tensor, dict[str, tf.Tensor]]:
    """(Q1^T, L, `labels` in the order of the levels)."""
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


def _with_chosen_first(items: list[Any], chosen: tf.Tensor) -> list[Any]:
    """Swap each channel's `chosen` item with its first."""
    first = tf.nest.map_structure(lambda *entries: pick_row(list(entries), chosen), *items)
    return [first] + [
        tf.nest.map_structure(functools.partial(tf.where, tf.equal(chosen, number)), items[0], item)
        for number, item in enumerate(items[1:], 1)
    ]
