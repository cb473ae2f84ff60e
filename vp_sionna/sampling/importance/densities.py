"""How much more likely a proposal makes a channel than Rayleigh fading does, in float64.

The far components are too many to add up, and all but a few have no density at a given channel.
Only those among the channel's *candidates* are counted. The estimate stays unbiased, whichever they
are, as long as a draw from any other far component is dropped (see `is_counted`).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import with_free_axes
from vp_sionna.lattice.real_form import complex_channel, complex_vector
from vp_sionna.sampling.importance.proposal import (
    UNTOUCHED_SHARE,
    Proposal,
    directions,
    far_norms,
    group_sizes,
    pairs,
)
from vp_sionna.sampling.sums import DrawSizes, packed_sums
from vp_sionna.spec.link import Link
from vp_sionna.spec.measures import BY_USER, declared

_MAX_EXPONENT = 300  # Such a density leaves no weight, and two of them do not overflow.


def weigh(
    channel: tf.Tensor, candidates: tf.Tensor, shares: tf.Tensor, *variances: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return each channel's weight, and the chance that each class made it, [C, groups, c1, c2].

    `channel` is H^T. The rows of `candidates` [K, K, C] are U vectors a, each also turned by i.
    """
    h = complex_channel(tf.cast(channel, tf.float64))
    gram = tf.matmul(h, h, adjoint_b=True)
    inverse, (num_users, num_antennas) = tf.linalg.inv(gram), h.shape[1:]
    num_outer = num_antennas - num_users + 1
    means = []
    for inside, outside, num_inner in _listed_energies(gram, inverse):
        by_inner = _ratio(inside, num_inner, variances[0][:, None])
        by_outer = _ratio(outside, num_outer, variances[1][:, None])
        means.append(tf.matmul(by_inner, by_outer, transpose_b=True)[:, None] / inside.shape[1])
    if num_far := shares.shape[0] - len(group_sizes(num_users)):
        rounded = tf.transpose(tf.cast(candidates, tf.float64), [1, 2, 0])  # [K, C, rows]
        inside, outside, norms = _far_energies(rounded, gram, inverse)
        by_inner = _ratio(inside, num_users - 1, variances[0][:, None] / norms[:, None])
        by_outer = _ratio(outside, num_outer, variances[1][:, None] / norms[:, None])
        log_chances = log_chance_of_rounding_to(rounded[:, :, None], far_norms(num_far)[:, None])
        # Each row also stands for its negative.
        means.append(tf.einsum("cgr,cir,cjr->cgij", 2 * tf.exp(log_chances), by_inner, by_outer))
    densities = tf.concat(means, 1) * shares
    weights = 1 / (UNTOUCHED_SHARE + tf.reduce_sum(densities, [1, 2, 3]))
    return weights, weights[:, None, None, None] * densities


def is_counted(is_far: tf.Tensor, integers: tf.Tensor, candidates: tf.Tensor) -> tf.Tensor:
    """Return whether each draw's own component is among those that `weigh` adds up."""
    is_own = [tf.reduce_all(tf.abs(candidates - x) < 0.5, 1) for x in (integers, -integers)]
    return ~is_far | tf.reduce_any(is_own, [0, 1])


def log_chance_of_rounding_to(rounded: tf.Tensor, mean_norm: tf.Tensor) -> tf.Tensor:
    """Return the log probability that a normal vector on the first axis rounds to `rounded`."""
    step = tf.math.rsqrt(2 * tf.convert_to_tensor(mean_norm) / rounded.shape[0])
    nearer, further = (tf.math.erfc((tf.abs(rounded) + end) * step) for end in (-0.5, 0.5))
    return tf.reduce_sum(tf.math.log((nearer - further) / 2), 0)


def _ratio(energy: tf.Tensor, size: int, variance: tf.Tensor) -> tf.Tensor:
    """Return CN(0, variance) over CN(0, 1) in `size` dimensions, as [C, variances, n]."""
    exponent = (1 - 1 / variance) * tf.maximum(energy, 0)[:, None] - size * tf.math.log(variance)
    return tf.exp(tf.minimum(exponent, _MAX_EXPONENT))


def _listed_energies(gram: tf.Tensor, inverse: tf.Tensor) -> Iterator[tuple]:
    """Return for each group, the energy of the two parts of a^H h, [C, n] each, and the first one's
    size.

    With W = h h^H, all of it has a^H W a, and the part outside the span 1 / (a^H W^-1 a).
    """
    num_users = gram.shape[1]
    gram, inverse = (tf.reshape(x, [-1, num_users**2]) for x in (gram, inverse))
    # Re(x y) as one real product, which is several times faster than a complex one.
    parts = [tf.concat([tf.math.real(x), tf.math.imag(x)], 1) for x in (gram, inverse)]
    for unit in directions(num_users):
        products = (unit.conj()[:, :, None] * unit[:, None]).reshape(len(unit), -1).T
        energy, nearness = (x @ np.vstack([products.real, -products.imag]) for x in parts)
        yield energy - 1 / nearness, 1 / nearness, num_users - 1
    v, u = pairs(num_users).T
    if len(v):
        vv, uu, uv = (
            tf.abs(tf.gather(inverse, row * num_users + column, axis=1))
            for row, column in ((v, v), (u, u), (u, v))
        )
        # Without user u, the inverse has vv - |uv|^2 / uu in place of vv.
        yield uv**2 / tf.abs(vv * (vv * uu - uv**2)), 1 / vv, 1


def _far_energies(rounded: tf.Tensor, gram: tf.Tensor, inverse: tf.Tensor) -> tuple[tf.Tensor, ...]:
    """Return both energies for each a of `rounded` [K, C, rows] at unit length, and |a|^2."""
    a, norms = (
        tf.transpose(complex_vector(rounded), [1, 0, 2]),
        tf.reduce_sum(tf.square(rounded), 0),
    )
    energy, nearness = (
        tf.math.real(tf.reduce_sum(tf.math.conj(a) * (x @ a), 1)) / norms for x in (gram, inverse)
    )
    return energy - 1 / nearness, 1 / nearness, norms


# A draw that cannot add this share of a typical term is weighed only by chance, and then counts for
# those left out. That raises the variance by at most the same share.
_WORTH_WEIGHING = 0.5


def bytes_to_weigh(link: Link, proposal: Proposal) -> int:
    """Return an upper estimate of the memory that `weigh` needs for one draw."""
    users, (num_groups, num_inner, num_outer) = link.num_users, proposal.parts.shape
    components = sum(group_sizes(users))
    values = components * (8 + 4 * (num_inner + num_outer))
    values += 32 * users * link.num_antennas
    if num_groups > len(group_sizes(users)):  # Each far scale weighs K candidates of K entries.
        values += 8 * num_groups * (2 * users) ** 2
    return 8 * values


def weighted_sums(
    mixture: Any,
    sizes: DrawSizes,
    measures: tuple[str, ...],
    weighed_at_once: int,
    mask: tf.Tensor,
    *per_draw: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the `packed_sums`, and each class's part of the errors.

    `per_draw` is as for `_sums`.
    """
    threshold = tf.constant(_WORTH_WEIGHING * mixture.proposal.scale, tf.float64)
    scalars = threshold, tf.constant(weighed_at_once)
    sums = with_free_axes(_sums, (0, 1), *[(-1,)] * len(per_draw), (), (), (2,), (), (0,))
    return sums(mask, *per_draw, *scalars, *mixture.density_tables, measures=measures, **sizes)


def _sums(
    mask: tf.Tensor,
    channel: tf.Tensor,
    weight_bounds: tf.Tensor,
    uniforms: tf.Tensor,
    is_far: tf.Tensor,
    integers: tf.Tensor,
    is_plain: tf.Tensor,
    candidates: tf.Tensor,
    errors: tf.Tensor,
    user_errors: tf.Tensor,
    costs: tf.Tensor,
    is_valid: tf.Tensor,
    truncated: tf.Tensor,
    threshold: tf.Tensor,
    weighed_at_once: tf.Tensor,
    *tables: tf.Tensor,
    measures: tuple[str, ...],
    **sizes: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    counts = tf.reshape(mask, [-1]) & is_valid
    user_shares = tf.math.divide_no_nan(user_errors, errors)
    if candidates.shape[0]:
        counts &= is_counted(is_far, integers, candidates)
    most = tf.where(counts, errors * weight_bounds, tf.zeros([], errors.dtype))
    # The first round of the adaptation has no threshold yet.
    threshold = tf.where(threshold > 0, threshold, tf.reduce_mean(most))
    chances = tf.minimum(tf.math.divide_no_nan(most, threshold), 1)
    kept, errors = tf.where(uniforms[2] < chances), tf.math.divide_no_nan(errors, chances)

    def weigh_some(start: tf.Tensor, weighted: tf.Tensor, by_class: tf.Tensor) -> tuple:
        draws = kept[start : start + weighed_at_once]
        own = (tf.gather(x, draws[:, 0], axis=2) for x in (channel, candidates))
        weights, origins = weigh(*own, *tables)
        terms = weights * tf.gather(errors, draws[:, 0])
        weighted = tf.tensor_scatter_nd_update(weighted, draws, terms)
        by_class += tf.reduce_sum(terms[:, None, None, None] * origins, 0)
        return start + weighed_at_once, weighted, by_class

    _, weighted, by_class = tf.while_loop(
        lambda start, *_: start < tf.shape(kept)[0],
        weigh_some,
        (tf.constant(0), tf.zeros_like(errors), tf.zeros_like(tables[0])),
        parallel_iterations=1,
    )
    by_name = {"expected_errors": weighted}
    if BY_USER in measures:
        by_name["user_expected_errors"] = weighted * user_shares
    # Most draws are never weighed, so the costs come from those that need no weight.
    for measure, values in zip(declared(measures).values(), tf.unstack(costs)):
        by_name |= {measure.sum: tf.where(is_plain, values, 0), "plain_draws": is_plain}
    return packed_sums(mask, is_valid, sizes, by_name, truncated, is_weighted=True), by_class
