"""Draws from a set of channels: a whole one, or a random group of its users."""

import weakref
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.lattice.kernels.elementwise import row_numbers
from vp_sionna.lattice.kernels.forms import materialize
from vp_sionna.sampling.philox import Streams

_tensors: weakref.WeakKeyDictionary[ChannelSet, dict[str, tf.Tensor]] = weakref.WeakKeyDictionary()


def whole_channels(channels: ChannelSet, precision: str, picks: tf.Tensor) -> tf.Tensor:
    """The channels with the numbers `picks`, [C, U, M]."""
    return tf.gather(_matrices(channels, precision), picks)


def groups(
    channels: ChannelSet, precision: str, picks: tf.Tensor, size: int, streams: Streams, stream: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """In each of those channels, `size` users who are not blocked, in a random order.

    Returns their rows [C, size, M], and their mean powers over the whole set's [C, size].
    """
    is_blocked = channels.is_blocked
    counts = tf.gather(_on_device(channels, "counts", lambda: (~is_blocked).sum(1)), picks)
    turns = np.arange(size)[:, None]
    ranks = _made_distinct(streams.indices(stream, counts - turns, size))
    open_first = _on_device(channels, "open first", lambda: is_blocked.argsort(kind="stable"))
    starts = picks[:, None] * is_blocked.shape[1]
    users = tf.gather(tf.reshape(open_first, [-1]), starts + tf.transpose(ranks))
    powers = _on_device(channels, "powers", lambda: channels.user_powers / channels.mean_power)
    matrices = _matrices(channels, precision)
    rows = tf.gather(tf.reshape(matrices, [-1, matrices.shape[-1]]), starts + users)
    return rows, tf.gather(powers, users)


def _made_distinct(ranks: tf.Tensor) -> tf.Tensor:
    """Row k counts among those whom the earlier rows have left; the result counts among all.

    >>> _made_distinct(tf.constant([[1], [1], [0], [0]])).numpy().ravel().tolist()
    [1, 2, 0, 3]
    """
    for turn in reversed(range(ranks.shape[0] - 1)):
        ranks += tf.cast((row_numbers(ranks) > turn) & (ranks >= ranks[turn]), ranks.dtype)
        ranks = materialize(ranks)
    return ranks


def _matrices(channels: ChannelSet, precision: str) -> tf.Tensor:
    if precision == "double" and (precise := channels.h_double) is not None:
        return _on_device(channels, "double", lambda: precise)
    return _on_device(channels, "single", lambda: channels.h)


def _on_device(channels: ChannelSet, name: str, make: Callable[[], np.ndarray]) -> tf.Tensor:
    """One copy serves all links. As a constant of a graph, it would be copied into each."""
    tensors = _tensors.setdefault(channels, {})
    if name not in tensors:
        with tf.init_scope():
            tensors[name] = tf.constant(make())
    return tensors[name]
