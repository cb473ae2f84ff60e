"""Draws the channels of a `Link`, for sweeps and for the Sionna models alike."""

import contextlib
import math
from typing import NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.channels import correlation, estimates
from vp_sionna.channels import randomness as streams
from vp_sionna.channels.randomness import FixedRandomness, Randomness
from vp_sionna.channels.stored import Picks
from vp_sionna.lattice.csi import add_csi_error
from vp_sionna.lattice.real_form import scale
from vp_sionna.precoding.rng import needs_rng
from vp_sionna.spec.link import Link
from vp_sionna.user_code.seeding import generator_states, seeded

Values = TypeVar("Values", np.ndarray, tf.Tensor)

# The sizes of the fixed samples, in values. An override runs on its sample in every batch.
_VALUES_FOR_VARIANCES, _VALUES_FOR_OVERRIDES, _LEAST_DRAWS = 2**18, 2**16, 8


class Fading(NamedTuple):
    h: tf.Tensor
    """The true channels, [C, U, M]."""
    estimate: tf.Tensor | None = None
    """h as the transmitter sees it, if that differs."""
    error_variance: tf.Tensor | None = None
    """The error variance of each user's entries of the estimate, [U, 1 or C]."""


def draw_fading(link: Link, random: Randomness, dtype: tf.DType) -> Fading:
    picks = None if link.channels is None else Picks(link, random)
    h, estimate = _channel_and_estimate(link, random, picks, dtype)
    if not link.has_csi_error:
        return Fading(h)
    if picks is None or not link.draws_groups or _is_measured(link):
        return Fading(h, estimate, tf.constant(error_variances(link)[:, None], dtype.real_dtype))

    # The errors follow each user into its group.
    mean_powers = tf.constant(user_powers(link)[:, None], dtype.real_dtype)
    powers = mean_powers * picks.relative("user_powers", dtype.real_dtype)
    variance = mean_powers * picks.relative("error_variances", dtype.real_dtype)
    references = powers if link.csi_per_user else tf.reduce_mean(mean_powers)
    return Fading(h, estimate, _after_noise_and_feedback(link, variance, powers, references))


def _channel_and_estimate(
    link: Link, random: Randomness, picks: Picks | None, dtype: tf.DType
) -> tuple[tf.Tensor, tf.Tensor]:
    def white(stream: int) -> tf.Tensor:
        return tf.cast(random.white(stream, link.num_users, link.num_antennas), dtype)

    # The true channels, and any other version that the transmitter starts from.
    if picks is None:
        versions = [white(streams.CHANNEL)]
        if link.csi_correlation is not None:
            innovation = white(streams.AGEING)
            versions.append(estimates.predicted(versions[0], innovation, link.csi_correlation))
    else:
        sets = [x for x in (link.channels, link.channels.known) if x is not None]
        versions = [picks.matrices(x, dtype) for x in sets]
    versions = _shaped(link, random, versions)
    h, estimate = versions[0], versions[-1]

    if link.zeta_db is not None:
        noise = white(streams.CSI_ERROR)
        if link.csi_per_user and picks is not None and link.draws_groups:
            own_powers = tf.transpose(picks.relative("user_powers", dtype.real_dtype))
            noise = scale(noise, tf.sqrt(own_powers)[..., None])
        estimate = add_csi_error(estimate, noise, link.zeta_db, _csi_references(link).tolist())
    if link.feedback_bits is not None:
        estimate = estimates.fed_back(estimate, white(streams.FEEDBACK), link.feedback_bits)
    if link.csi is not None:
        estimate = estimates.run_csi(link.csi, estimate, random.seed_from(streams.OWN_CSI))
    return h, estimate


def _shaped(link: Link, random: Randomness, versions: list[tf.Tensor]) -> list[tf.Tensor]:
    """Give each version the same correlation, line of sight and path loss."""
    if link.spatial_corr is not None:
        seed = random.seed_from(streams.OWN_FADING) if needs_rng(link.spatial_corr) else 0
        versions = [correlation.correlate(link.spatial_corr, h, seed) for h in versions]
    if link.correlation is not None:
        versions = [correlation.correlate_exponentially(link.correlation, h) for h in versions]
    if link.k_factor_db is not None:
        uniforms = random.uniforms(streams.LINE_OF_SIGHT, 2 * link.num_users)
        uniforms = tf.transpose(tf.reshape(uniforms, [2, link.num_users, -1]), [0, 2, 1])
        versions = [_add_line_of_sight(h, link.k_factor_db, uniforms) for h in versions]
    if link.path_loss_db is not None:
        gains = tf.constant(np.sqrt(_path_gains(link))[:, None], versions[0].dtype.real_dtype)
        versions = [scale(h, gains) for h in versions]
    return versions


def fixed_draws(link: Link, num_draws: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return true channels and their estimates [C, U, M], which are the same in every run."""
    num_draws = num_draws or _VALUES_FOR_VARIANCES // (link.num_users * link.num_antennas)
    random = FixedRandomness(num_draws)
    with tf.init_scope(), tf.device("/CPU:0"), standard_rules(), contextlib.ExitStack() as stack:
        if has_users_code(link):
            stack.enter_context(seeded(generator_states([link.spatial_corr, link.csi]), 0))
        picks = None if link.channels is None else Picks(link, random)
        pair = _channel_and_estimate(link, random, picks, tf.complex64)
    h, estimate = (x.numpy().astype(complex) for x in pair)
    if link.csi is not None and not np.isfinite(estimate).all():
        raise ValueError("csi returns a NaN or an infinity; it must give finite channels")
    return h, estimate


def fixed_inputs(link: Link) -> tuple[tf.Tensor, tf.Tensor]:
    """Return a precoder's s [C, F, U] and h [C, 1, U, M], which are the same in every run."""
    values_per_draw = link.num_users * max(link.num_antennas, link.block_length)
    count = max(_VALUES_FOR_OVERRIDES // values_per_draw, _LEAST_DRAWS)
    rng = np.random.default_rng(streams.DATA)
    axes = [rng.choice(qam.amplitudes, [count, link.block_length, 2]) for qam in link.qams]
    _, estimate = fixed_draws(link, count)
    return tf.constant(np.stack(axes, 2) @ [1, 1j]), tf.constant(estimate[:, None])


def has_users_code(link: Link) -> bool:
    """Return whether drawing it runs a user's own code, which XLA may be unable to compile."""
    return link.csi is not None or correlation.is_foreign(link.spatial_corr)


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


def error_variances(link: Link) -> np.ndarray:
    """Return each user's mean of |h - estimate|^2, [U]."""
    if _is_measured(link):
        h, estimate = fixed_draws(link)
        return np.mean(abs(h - estimate) ** 2, (0, 2))
    powers, variances = user_powers(link), np.zeros(link.num_users)
    if link.draws_groups:
        variances += link.channels.mean_error_variance * _path_gains(link)
    elif link.channels is not None:
        variances += link.channels.error_variances * _path_gains(link)
    elif link.csi_correlation is not None:  # The line of sight does not age.
        direct = 0 if link.k_factor_db is None else _direct_share(link.k_factor_db)
        variances += (1 - link.csi_correlation**2) * (powers - direct * _path_gains(link))
    return _after_noise_and_feedback(link, variances, powers, _csi_references(link))


def _is_measured(link: Link) -> bool:
    """Return whether the error passes through a user's code, so that it has no closed form."""
    is_aged = link.csi_correlation is not None
    return link.csi is not None or (is_aged and correlation.is_foreign(link.spatial_corr))


def _after_noise_and_feedback(
    link: Link, variances: Values, powers: Values, references: Values
) -> Values:
    """Return the error's `variances` after these two steps, for users with these mean `powers`.

    Feedback keeps a share of any estimate on average, whatever the channel's distribution.
    """
    if link.zeta_db is not None:
        variances = variances + references * 10 ** (-link.zeta_db / 10)
    if link.feedback_bits is not None:
        loss = estimates.feedback_loss(link.feedback_bits, link.num_antennas)
        variances = (1 - loss) * variances + loss * powers
    return variances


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
