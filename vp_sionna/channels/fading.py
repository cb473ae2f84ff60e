"""Draws the channels of a `Link`, for sweeps and for the Sionna models alike."""

import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import row_numbers
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.channels import correlation
from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.channels.randomness import (
    CHANNEL,
    CSI_ERROR,
    DATA,
    GROUP,
    LINE_OF_SIGHT,
    FixedRandomness,
    Randomness,
)
from vp_sionna.lattice.csi import add_csi_error
from vp_sionna.lattice.real_form import scale
from vp_sionna.spec.link import Link

_SAMPLE_VALUES, _LEAST_SAMPLE_DRAWS = 2**16, 8

_tensors: weakref.WeakKeyDictionary[ChannelSet, dict[str, tf.Tensor]] = weakref.WeakKeyDictionary()


class Fading(NamedTuple):
    h: tf.Tensor
    """The true channels, [C, U, M]."""
    estimate: tf.Tensor | None = None
    """h as the transmitter sees it, if that differs."""
    error_variance: tf.Tensor | None = None
    """The error variance of each user's entries of the estimate, [U, 1 or C]."""


def draw_fading(link: Link, random: Randomness, dtype: tf.DType) -> Fading:
    size, own_powers = (link.num_users, link.num_antennas), None
    if link.channels is None:
        white = tf.cast(random.white(CHANNEL, *size), dtype)
        h = tf.ensure_shape(correlation.correlate(link.spatial_corr, white), white.shape)
    else:
        h, own_powers = _stored(link, random, dtype)
    if link.correlation is not None:
        h = correlation.correlate_exponentially(link.correlation, h)
    if link.k_factor_db is not None:
        uniforms = tf.reshape(random.uniforms(LINE_OF_SIGHT, 2 * size[0]), [2, size[0], -1])
        h = _add_line_of_sight(h, link.k_factor_db, tf.transpose(uniforms, [0, 2, 1]))
    if link.path_loss_db is not None:
        h = scale(h, tf.constant(np.sqrt(_path_gains(link))[:, None], dtype.real_dtype))
    if link.zeta_db is None:
        return Fading(h)

    noise, references = tf.cast(random.white(CSI_ERROR, *size), dtype), _csi_references(link)
    variance = tf.constant(references[:, None] * 10 ** (-link.zeta_db / 10), dtype.real_dtype)
    if link.csi_per_user and own_powers is not None:  # The error follows each user into its group.
        noise = scale(noise, tf.sqrt(own_powers)[..., None])
        variance *= tf.transpose(own_powers)
    return Fading(h, add_csi_error(h, noise, link.zeta_db, references.tolist()), variance)


def fixed_inputs(link: Link) -> tuple[tf.Tensor, tf.Tensor]:
    """Return a precoder's s [C, F, U] and h [C, 1, U, M] for draws that are always the same."""
    values_per_draw = link.num_users * max(link.num_antennas, link.block_length)
    count = max(_SAMPLE_VALUES // values_per_draw, _LEAST_SAMPLE_DRAWS)
    rng = np.random.default_rng(DATA)
    axes = [rng.choice(qam.amplitudes, [count, link.block_length, 2]) for qam in link.qams]
    with tf.init_scope(), tf.device("/CPU:0"):
        h, estimate, _ = draw_fading(link, FixedRandomness(count), tf.complex64)
    known = h if estimate is None else estimate
    return tf.constant(np.stack(axes, 2) @ [1, 1j]), tf.constant(known.numpy()[:, None])


def channel_name(link: Link) -> str:
    """Return the column `channel`. Raise if the link's `spatial_corr` does not suit it."""
    settings = link.spatial_corr, link.num_users, link.num_antennas
    correlation.check_correlation(*settings)
    return link.channel_name(correlation.fading_name(*settings))


def user_powers(link: Link) -> np.ndarray:
    """Return each user's mean of |h|^2, [U]."""
    if link.channels is None:
        powers = correlation.user_powers(link.spatial_corr, link.num_users, link.num_antennas)
    elif link.draws_groups:
        powers = np.full(link.num_users, link.channels.mean_power)
    else:
        powers = link.channels.user_powers
    if link.k_factor_db is not None:
        powers = powers + _direct_share(link.k_factor_db) * (1 - powers)
    return powers * _path_gains(link)


def csi_error_variance(link: Link) -> float:
    """Return the variance of the CSI error of the user who is known best."""
    if link.zeta_db is None:
        return 0.0
    return float(_csi_references(link).min()) * 10 ** (-link.zeta_db / 10)


def _csi_references(link: Link) -> np.ndarray:
    powers = user_powers(link)
    return powers if link.csi_per_user else np.full(link.num_users, powers.mean())


def _path_gains(link: Link) -> np.ndarray:
    return 10 ** (-np.array(link.path_loss_db or 0.0) / 10)


def _direct_share(k_factor_db: float) -> float:
    """Return the share of the power that the line of sight has, K / (K + 1).

    >>> _direct_share(0)
    0.5
    """
    return 1 / (1 + 10 ** (-k_factor_db / 10))


def _add_line_of_sight(scattered: tf.Tensor, k_factor_db: float, uniforms: tf.Tensor) -> tf.Tensor:
    """Return Rician channels [C, U, M], from two numbers in [0, 1) per user, [2, C, U].

    One sets the user's angle within 90 degrees of broadside, and the other the phase of its path.
    The antennas are half a wavelength apart.
    """
    angle, phase = tf.unstack(tf.cast(uniforms, scattered.dtype.real_dtype)[..., None])
    antennas = tf.constant(np.arange(scattered.shape[-1]), angle.dtype)
    radians = math.pi * (antennas * tf.sin(math.pi * (angle - 0.5)) + 2 * phase)
    direct = tf.complex(tf.cos(radians), tf.sin(radians))
    return sum(
        scale(paths, tf.constant(_direct_share(sign * k_factor_db) ** 0.5, angle.dtype))
        for paths, sign in ((direct, 1), (scattered, -1))
    )


def _stored(link: Link, random: Randomness, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor | None]:
    """Draw from the set: whole channels, or groups of users who are not blocked, in random order.

    A group comes with its users' mean powers over the whole set's, [C, U].
    """
    channels, size = link.channels, link.num_users
    is_precise = dtype == tf.complex128 and channels.h_double is not None
    name = "h_double" if is_precise else "h"
    matrices = _on_device(channels, name, lambda: getattr(channels, name))
    picks = random.indices(CHANNEL, len(channels.h))[0]
    if not link.draws_groups:
        return tf.cast(tf.gather(matrices, picks), dtype), None
    counts = tf.gather(_on_device(channels, "counts", lambda: channels.open_counts), picks)
    ranks = _made_distinct(random.indices(GROUP, counts - np.arange(size)[:, None], size))
    open_first = _on_device(channels, "open", lambda: channels.is_blocked.argsort(kind="stable"))
    starts = picks[:, None] * channels.h.shape[1]
    users = tf.gather(tf.reshape(open_first, [-1]), starts + tf.transpose(ranks))
    powers = _on_device(channels, "powers", lambda: channels.user_powers / channels.mean_power)
    rows = tf.gather(tf.reshape(matrices, [-1, link.num_antennas]), starts + users)
    return tf.cast(rows, dtype), tf.cast(tf.gather(powers, users), dtype.real_dtype)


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
    """One copy serves all links. As a constant of a graph, it would be copied into each."""
    tensors = _tensors.setdefault(channels, {})
    if name not in tensors:
        with tf.init_scope():
            tensors[name] = tf.constant(make())
    return tensors[name]
