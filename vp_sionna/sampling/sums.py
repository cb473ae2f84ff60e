"""The sums of a batch as one vector, which leaves the device in one copy."""

from collections.abc import Mapping

import numpy as np
import tensorflow as tf

from vp_sionna.sampling.sizing import SubBatch
from vp_sionna.spec.measures import BY_USER, SUMS, USER_SUMS

DrawSizes = Mapping[str, int | tuple[int, ...]]
"""The vectors, bits and blocks of one draw, and each user's bits."""


def counted_draws(sub_batch: SubBatch) -> tf.Tensor:
    """Return whether each draw counts, [num_batches, width]. The device itself makes this mask."""
    counted = sub_batch.counted
    before = counted.start - sub_batch.first
    after = sub_batch.size - before - len(counted)
    mask = tf.pad(tf.fill([len(counted)], True), [[before, after]])
    return tf.reshape(mask, [sub_batch.num_batches, sub_batch.width])


def packed_sums(
    mask: tf.Tensor,
    is_valid: tf.Tensor,
    sizes: DrawSizes,
    terms: dict[str, tf.Tensor],
    truncated_vectors: tf.Tensor,
    is_weighted: bool = False,
) -> tf.Tensor:
    """Return a `ErrorCounts` and any sums by user for each batch, [batches, sums].

    `mask` [batches, draws] says which draws count. `terms` has each draw's terms by the name of
    their sum, as [C], or as [U, C] for each user's.
    """
    layout, counts = tf.shape(mask), tf.reshape(tf.cast(mask, tf.float64), [-1])
    zero = tf.zeros([], tf.float64)
    per_draw = {
        "draws": counts,
        "invalid_vectors": tf.where(is_valid, zero, counts * sizes["vectors"]),
        "truncated_vectors": counts * tf.cast(truncated_vectors, tf.float64),
    }
    is_counted = (counts > 0) & is_valid
    for name, values in terms.items():
        per_draw[name] = tf.where(is_counted, tf.cast(values, tf.float64), zero)
        per_draw[f"{name}_sq"] = tf.square(per_draw[name])
        if is_weighted and name.endswith("expected_errors"):
            per_draw[f"{name}_4th"] = tf.square(per_draw[f"{name}_sq"])

    def by_batch(rows: tf.Tensor) -> list[tf.Tensor]:
        """Sum each of `rows` [n, C] over the draws of each batch."""
        batches = tf.reshape(rows, [rows.shape[0], layout[0], layout[1]])
        return tf.unstack(tf.reduce_sum(batches, 2))

    whole = {name: x for name, x in per_draw.items() if x.shape.rank == 1}
    sums = dict(zip(whole, by_batch(tf.stack(list(whole.values())))))
    sums |= {name: size * sums["draws"] for name, size in sizes.items() if name in SUMS}
    zeros = tf.zeros_like(sums["draws"])
    columns = [sums.get(name, zeros) for name in SUMS]

    by_user = {name: by_batch(x) for name, x in per_draw.items() if name not in whole}
    if by_user:
        by_user["user_bits"] = [
            float(bits) * sums["draws"] for bits in np.ravel(sizes["user_bits"])
        ]
        for name in USER_SUMS:
            columns += by_user.get(f"user_{name}", [zeros] * len(by_user["user_bits"]))
    return tf.stack(columns, 1)


def packed_size(measures: tuple[str, ...], num_users: int) -> int:
    if BY_USER in measures:
        return len(SUMS) + len(USER_SUMS) * num_users
    return len(SUMS)


def unpacked(packed: np.ndarray) -> dict[str, np.ndarray]:
    """Return each sum of `packed_sums` by name. Those by user keep a last axis."""
    sums = dict(zip(SUMS, np.moveaxis(packed, -1, 0)))
    if packed.shape[-1] > len(SUMS):
        by_user = np.split(packed[..., len(SUMS) :], len(USER_SUMS), -1)
        sums |= {f"user_{name}": x for name, x in zip(USER_SUMS, by_user)}
    return sums
