"""Draws from a set of stored channels."""

import weakref
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import row_numbers
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.channels.randomness import CHANNEL, GROUP, Randomness
from vp_sionna.spec.link import Link

_tensors: weakref.WeakKeyDictionary[ChannelSet, dict[tuple[str, str], tf.Tensor]] = (
    weakref.WeakKeyDictionary()
)


class Picks:
    """C draws: whole channels, or groups of users who are not blocked, in random order."""

    def __init__(self, link: Link, random: Randomness) -> None:
        channels, size = link.channels, link.num_users
        self._channels = channels
        self._numbers = random.indices(CHANNEL, len(channels.h))[0]
        self._users: tf.Tensor | None = None
        if link.draws_groups:
            counts = _on_device(channels, "counts", lambda: channels.open_counts)
            limits = tf.gather(counts, self._numbers) - np.arange(size)[:, None]
            ranks = _made_distinct(random.indices(GROUP, limits, size))
            open_first = _on_device(
                channels, "open", lambda: channels.is_blocked.argsort(kind="stable")
            )
            self._users = tf.gather(tf.reshape(open_first, [-1]), self._rows(tf.transpose(ranks)))

    def matrices(self, of: ChannelSet, dtype: tf.DType) -> tf.Tensor:
        """Return them [C, U, M], from the set itself or from the transmitter's version of it."""
        is_precise = dtype == tf.complex128 and of.h_double is not None
        name = "h_double" if is_precise else "h"
        stored = _on_device(of, name, lambda: getattr(of, name))
        if self._users is None:
            return tf.cast(tf.gather(stored, self._numbers), dtype)
        rows = tf.reshape(stored, [-1, of.h.shape[-1]])
        return tf.cast(tf.gather(rows, self._rows(self._users)), dtype)

    def relative(self, name: str, dtype: tf.DType) -> tf.Tensor | None:
        """Return the set's array `name` over its mean power, for the users of each group, [U, C].

        The result is None for whole channels, whose users are always the same.
        """
        if self._users is None:
            return None
        channels = self._channels
        values = _on_device(channels, name, lambda: getattr(channels, name) / channels.mean_power)
        return tf.transpose(tf.cast(tf.gather(values, self._users), dtype))

    def _rows(self, users: tf.Tensor) -> tf.Tensor:
        return self._numbers[:, None] * self._channels.h.shape[1] + users


def _made_distinct(ranks: tf.Tensor) -> tf.Tensor:
    """Row k counts among those whom the earlier rows have left; the result counts among all.

    >>> _made_distinct(tf.constant([[1], [1], [0], [0]])).numpy().ravel().tolist()
    [1, 2, 0, 3]
    """
    for turn in reversed(range(ranks.shape[0] - 1)):
        ranks += tf.cast((row_numbers(ranks) > turn) & (ranks >= ranks[turn]), ranks.dtype)
        ranks = cpu_barrier(ranks)
    return ranks


def _on_device(channels: ChannelSet, name: str, make: Callable[[], np.ndarray]) -> tf.Tensor:
    """One copy on each device serves all links. A graph's constant would be copied into each."""
    tensors = _tensors.setdefault(channels, {})
    with tf.init_scope():
        key = name, tf.add(0.0, 0.0).device  # A link's averages are measured on the CPU.
        if key not in tensors:
            tensors[key] = tf.constant(make())
    return tensors[key]
