"""The second step: the factors of each channel, for users who may differ in gain, noise and QAM.

All three differences are one mechanism. Row u of h is scaled until its noise is the users' mean.
Sending a_u (s_u + tau_u t_u) then scales column u of L, and the search keeps one period for all.
"""

import functools
import operator
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import column
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.lattice import factorization
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.real_form import per_stream
from vp_sionna.lattice.reduction import factorize_reduced
from vp_sionna.precoding.options import Options

# A user without noise would weigh infinitely. This share of the mean noise is 80 dB below it.
_LEAST_NOISE_SHARE = 1e-8


class Channels(NamedTuple):
    """What the transmitter knows of C channels."""

    matrix: tf.Tensor
    """H^T, [2M, K, C]."""
    noise: tf.Tensor
    """The noise variance: a scalar, [C], or [U, C] if it differs between the users."""
    gains: tf.Tensor | None = None
    """The factor on each user's amplitude, [U, 1 or C], or None if all of them are 1."""
    may_leave_out: bool = False
    """Whether a gain may be 0. That needs a larger factorisation."""

    @classmethod
    def of(
        cls,
        options: Options,
        matrix: tf.Tensor,
        noise: tf.Tensor,
        call_gains: tf.Tensor | None = None,
        may_leave_out: bool = False,
    ) -> "Channels":
        """Return the channels, with the product of the option's gains and those of the call."""
        gains = call_gains
        if options.user_gains is not None:
            gains = column(options.user_gains, matrix, rank=2)
            if call_gains is not None:
                gains *= call_gains
        return cls(matrix, noise, gains, may_leave_out)

    @property
    def num_users(self) -> int:
        return self.matrix.shape[1] // 2

    @property
    def served(self) -> tf.Tensor | None:
        """Whether each user is scheduled, [U, 1, 1 or C], or None if all of them are."""
        if self.may_leave_out and self.gains is not None:
            return tf.not_equal(self.gains, 0)[:, None]
        return None


def factorize(
    options: Options, channels: Channels, amplitudes: tf.Tensor | None, with_details: bool = False
) -> Factors:
    """Factorise [H^T; sqrt(alpha) I] for the users' `amplitudes` [U, 1, 1 or C].

    Users who are not served do not affect the others, as long as they are sent zeros. With
    details, or for a shaped receiver, a reduced basis keeps what is needed to report t.
    """
    matrix, noise = channels.matrix, channels.noise + options.csi_error_variance
    if amplitudes is not None:
        amplitudes = amplitudes[:, 0]
    num_served, unscheduled = channels.num_users, None
    if (served := channels.served) is not None:
        served = served[:, 0]
        num_served = tf.reduce_sum(tf.cast(served, matrix.dtype), 0)
        unscheduled = per_stream(tf.cast(~served, matrix.dtype))
        matrix = _with_stand_ins(matrix, served)
        if noise.shape.rank == 2:
            noise = _filled(noise, served)
        if amplitudes is not None:
            amplitudes = _filled(amplitudes, served)

    user_scales = [] if amplitudes is None else [amplitudes]
    if options.relative_periods is not None:
        user_scales.append(column(options.relative_periods, matrix, rank=2))
    if noise.shape.rank == 2:
        noise, whitening = _whitened(noise)
        matrix = cpu_barrier(matrix * per_stream(whitening))
        user_scales.append(whitening)
    scales = None
    if user_scales:
        scales = cpu_barrier(per_stream(functools.reduce(operator.mul, user_scales)))

    # The MMSE value is U times the noise. The paper's K times the noise is regularization=2.
    alpha = options.regularization * num_served * noise
    num_largest = options.num_largest_pivots if options.is_sorted else None
    if options.is_reduced:
        needs_t = with_details or options.is_shaped
        factors = factorize_reduced(matrix, alpha, num_largest, scales, unscheduled, needs_t)
    else:
        by_user = options.perturbs and options.ordering == "user"
        factors = factorization.factorize(matrix, alpha, num_largest, scales, unscheduled, by_user)
    if unscheduled is None:
        return factors
    return factors._replace(q1=factors.q1[:, : channels.matrix.shape[0]])


def _with_stand_ins(channel: tf.Tensor, served: tf.Tensor) -> tf.Tensor:
    """Add K rows to H^T, so that each stream that is not `served` hears only its own antenna.

    Shapes then stay the same across a batch, and the matrix keeps its rank.
    """
    channel = tf.where(per_stream(served), channel, 0)
    powers = _filled(tf.reduce_sum(tf.square(tf.stop_gradient(channel)), 0), per_stream(served))
    gains = tf.where(per_stream(served), tf.zeros([], channel.dtype), tf.sqrt(powers))
    return cpu_barrier(tf.concat([channel, np.eye(channel.shape[1])[..., None] * gains], 0))


def _filled(values: tf.Tensor, served: tf.Tensor) -> tf.Tensor:
    """Replace the `values` [n, C] of those not `served` by the mean of the others, or by 1."""
    count = tf.reduce_sum(tf.cast(served, values.dtype), 0)
    total = tf.reduce_sum(tf.where(served, values, 0), 0)
    return tf.where(served, values, tf.where(count > 0, total / tf.maximum(count, 1), 1))


def _whitened(noise: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean of `noise` [U, C], and the scale that gives each user's row that noise."""
    mean = tf.reduce_mean(noise, 0)
    shares = tf.math.divide_no_nan(noise, mean) + tf.cast(tf.equal(mean, 0), noise.dtype)
    return mean, tf.math.rsqrt(tf.maximum(shares, _LEAST_NOISE_SHARE))
