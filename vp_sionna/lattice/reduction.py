"""The factors of a lattice-reduced basis.

With T unimodular, |L u|^2 = |(L T) (T^-1 u)|^2, and T^-1 t runs over all integers as t does. LLL
picks T so that L T is nearly orthogonal, which lets even a narrow search find a good t. L T is the
L of the extended matrix times T^-T, so that matrix is factorised in place of the channel's.
"""

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.factorization import Factors, Reduction, factorize
from vp_sionna.lattice.kernels.elementwise import dot_rows
from vp_sionna.lattice.kernels.forms import materialize, settle
from vp_sionna.lattice.lll import reduce_basis
from vp_sionna.lattice.real_form import real_matrix


def factorize_reduced(
    channel: tf.Tensor,
    alpha: tf.Tensor,
    num_largest: int | None,
    scales: tf.Tensor | None,
    idle: tf.Tensor | None = None,
) -> Factors:
    """As `factorize`. Pivoting orders the reduced basis, and no gradient passes T."""
    num_upper = channel.shape[0]
    reduction = _reduced_basis(channel, alpha, scales, pairs_stay_together=num_largest is None)
    mix = reduction.inverse if scales is None else reduction.inverse / scales
    mix = materialize(tf.transpose(mix, [1, 0, 2]))  # [streams, reduced streams, C]
    is_loaded = alpha > 0  # The root has no gradient at 0.
    loading = tf.sqrt(tf.where(is_loaded, alpha, tf.ones_like(alpha))) * tf.cast(
        is_loaded, alpha.dtype
    )
    upper = dot_rows(tf.transpose(channel, [1, 0, 2])[:, :, None], mix[:, None])
    extended = materialize(tf.concat([materialize(upper), loading * mix], 0))
    if idle is not None:  # Reduction moves those streams, but mixes them with no other.
        idle = tf.reduce_sum(tf.abs(reduction.inverse) * idle, 1)
    reduced = factorize(extended, tf.zeros([], channel.dtype), num_largest, None, idle)
    return Factors(
        reduced.q1[:, :num_upper], reduced.lower, alpha, reduced.order, scales, reduction
    )


def _reduced_basis(
    channel: tf.Tensor, alpha: tf.Tensor, scales: tf.Tensor | None, pairs_stay_together: bool
) -> Reduction:
    """T and its inverse in real form. The shortest vector comes last, as the search needs."""
    num_users = channel.shape[1] // 2
    # With each user's two axes side by side, the real L is that of the complex channel.
    interleaved = np.arange(2 * num_users).reshape(2, -1).T.ravel()
    paired = tf.stop_gradient(tf.gather(channel, interleaved, axis=1))
    own_scales = None if scales is None else tf.stop_gradient(tf.gather(scales, interleaved))
    lower = factorize(paired, tf.stop_gradient(alpha), None, own_scales).lower
    backwards = tf.reverse(tf.stack([lower[0::2, 0::2], lower[1::2, 0::2]]), [1, 2])
    _, *matrices = reduce_basis(materialize(backwards))
    # A channel that could not be factorised must stay unusable.
    poison = 0 * lower[0, 0]
    transform, inverse = (
        real_matrix(*tf.unstack(tf.reverse(x, [1, 2]))) + poison for x in matrices
    )
    if pairs_stay_together:
        transform, inverse = (
            tf.gather(transform, interleaved, axis=1),
            tf.gather(inverse, interleaved),
        )
    return Reduction(settle(tf.stop_gradient(transform)), settle(tf.stop_gradient(inverse)))
