"""The factors of a lattice-reduced basis.

With T unimodular, |L u|^2 = |(L T) (T^-1 u)|^2, and T^-1 t runs over all integers as t does. LLL
picks T so that L T is nearly orthogonal, which lets even a narrow search find a good t. L T is the
L of the extended matrix times T^-T, so that matrix is factorised in place of the channel's.
"""

import tensorflow as tf

from vp_sionna.backend.elementwise import column, dot_rows, times_i
from vp_sionna.backend.forms import cpu_barrier, xla_barrier
from vp_sionna.lattice.complex_qr import complex_qr
from vp_sionna.lattice.factorization import Factors, Reduction, factorize
from vp_sionna.lattice.lll import reduce_basis
from vp_sionna.lattice.real_form import real_matrix


def factorize_reduced(
    channel: tf.Tensor,
    alpha: tf.Tensor,
    num_largest: int | None,
    scales: tf.Tensor | None,
    unscheduled: tf.Tensor | None = None,
    needs_t: bool = True,
) -> Factors:
    """Factorise as `factorize` does. Pivoting orders the reduced basis; no gradient passes T."""
    num_upper = channel.shape[0]
    has_stand_ins, keeps_pairs = unscheduled is not None, num_largest is None
    reduction = _reduced_basis(channel, alpha, scales, has_stand_ins, keeps_pairs, needs_t)
    mix = reduction.inverse if scales is None else reduction.inverse / scales
    mix = cpu_barrier(tf.transpose(mix, [1, 0, 2]))  # [streams, reduced streams, C]
    is_loaded = alpha > 0  # The root has no gradient at 0.
    loading = tf.sqrt(tf.where(is_loaded, alpha, tf.ones_like(alpha))) * tf.cast(
        is_loaded, alpha.dtype
    )
    stays_complex = keeps_pairs and not has_stand_ins  # Each odd level is i times an even one.
    mix = mix[:, ::2] if stays_complex else mix
    upper = cpu_barrier(dot_rows(tf.transpose(channel, [1, 0, 2])[:, :, None], mix[:, None]))
    if stays_complex:
        q1, inverse = complex_qr(cpu_barrier(_as_complex(upper, loading * mix)), None)
        q1, lower = _both_axes(q1[:, :, : num_upper // 2]), _both_axes(inverse, interleave=True)
        return Factors(q1, lower, alpha, None, scales, reduction)
    extended = cpu_barrier(tf.concat([upper, loading * mix], 0))
    if unscheduled is not None:  # Reduction moves those streams, but mixes them with no other.
        unscheduled = tf.reduce_sum(tf.abs(reduction.inverse) * unscheduled, 1)
    reduced = factorize(extended, tf.zeros([], channel.dtype), num_largest, None, unscheduled)
    return Factors(
        reduced.q1[:, :num_upper], reduced.lower, alpha, reduced.order, scales, reduction
    )


def _reduced_basis(
    channel: tf.Tensor,
    alpha: tf.Tensor,
    scales: tf.Tensor | None,
    has_stand_ins: bool,
    pairs_stay_together: bool,
    needs_t: bool,
) -> Reduction:
    """Return T and its inverse in real form.

    The shortest vector comes last, as the search needs.
    """
    num_users = channel.shape[1] // 2
    users = tf.stop_gradient(channel[:, :num_users])
    blocks = tf.split(users, [-1, 2 * num_users]) if has_stand_ins else [users]
    _, rows = complex_qr(_as_complex(*blocks), tf.stop_gradient(alpha))
    lower = _conjugate(tf.transpose(rows, [1, 0, 2, 3]))  # L = R^-H
    if scales is not None:
        lower *= tf.stop_gradient(scales[:num_users])
    _, transform, inverse = reduce_basis(cpu_barrier(tf.reverse(lower, [1, 2])), needs_t)

    def real_form(x: tf.Tensor) -> tf.Tensor:
        """Convert a matrix that has a row for each reduced vector."""
        x = tf.reverse(x, [1, 2]) + 0 * lower[0, 0, 0]  # What was unusable must stay so.
        if pairs_stay_together:
            return _both_axes(tf.transpose(_conjugate(x), [1, 0, 2, 3]))
        return real_matrix(*tf.unstack(cpu_barrier(x)))

    if transform is not None:
        adjoint = _conjugate(tf.transpose(transform, [0, 2, 1, 3]))
        transform = xla_barrier(tf.stop_gradient(tf.transpose(real_form(adjoint), [1, 0, 2])))
    return Reduction(transform, xla_barrier(tf.stop_gradient(real_form(inverse))))


def _conjugate(x: tf.Tensor) -> tf.Tensor:
    return x * column([1, -1], x)


def _as_complex(*blocks: tf.Tensor) -> tf.Tensor:
    """Return the stacked real `blocks` [Re; Im] as one complex matrix [2, rows, columns, C]."""
    return tf.concat([tf.reshape(x, [2, x.shape[0] // 2, x.shape[1], -1]) for x in blocks], 1)


def _both_axes(vectors: tf.Tensor, interleave: bool = False) -> tf.Tensor:
    """Return each complex vector of [n, 2, size, C] and i times it, as real ones, [2n, 2 size, C].

    Their real parts come first, unless the two parts `interleave`.
    """
    count, _, size = vectors.shape[:3]
    parts = cpu_barrier(tf.transpose(vectors, [1, 0, 2, 3]))
    both = tf.where(column([1, 0], parts, rank=5) > 0, parts, times_i(parts))
    both = tf.transpose(both, [2, 0, 3, 1, 4] if interleave else [2, 0, 1, 3, 4])
    return cpu_barrier(tf.reshape(both, [2 * count, 2 * size, -1]))
