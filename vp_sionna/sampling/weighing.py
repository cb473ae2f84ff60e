"""From the errors on tilted channels to weighted sums. Most draws have too few to need a weight."""

import tensorflow as tf

from vp_sionna.sampling import densities, tilting
from vp_sionna.sampling.sampler import packed_sums
from vp_sionna.sampling.step_cache import with_free_axes

# A draw that cannot add this share of a typical term is weighed only by chance, and then counts for
# those left out. That raises the variance by at most the same share.
_WORTH_WEIGHING = 0.5
_WEIGHED_AT_ONCE = 200


def weighted_sums(
    mixture: tilting.Mixture, sizes: dict[str, int], *per_draw: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The `packed_sums`, and each class's part of the errors. `per_draw` is as for `_sums`."""
    threshold = tf.constant(_WORTH_WEIGHING * mixture.proposal.scale, tf.float64)
    sums = with_free_axes(_sums, *[()] * (len(per_draw) + 1), (2,), (), (0,))
    return sums(*per_draw, threshold, *mixture.density_tables, **sizes)


def _sums(
    mask: tf.Tensor,
    channel: tf.Tensor,
    weight_bounds: tf.Tensor,
    uniforms: tf.Tensor,
    is_far: tf.Tensor,
    integers: tf.Tensor,
    candidates: tf.Tensor,
    errors: tf.Tensor,
    is_valid: tf.Tensor,
    truncated: tf.Tensor,
    threshold: tf.Tensor,
    *tables: tf.Tensor,
    **sizes: int,
) -> tuple[tf.Tensor, tf.Tensor]:
    counts = mask & is_valid
    if candidates.shape[0]:
        counts &= densities.is_counted(is_far, integers, candidates)
    most = tf.where(counts, errors * weight_bounds, tf.zeros([], errors.dtype))
    threshold = tf.where(threshold > 0, threshold, tf.reduce_mean(most))  # A first pilot has none.
    chances = tf.minimum(tf.math.divide_no_nan(most, threshold), 1)
    kept, errors = tf.where(uniforms[2] < chances), tf.math.divide_no_nan(errors, chances)

    def weigh_some(start: tf.Tensor, weighted: tf.Tensor, by_class: tf.Tensor) -> tuple:
        draws = kept[start : start + _WEIGHED_AT_ONCE]
        own = (tf.gather(x, draws[:, 0], axis=2) for x in (channel, candidates))
        weights, origins = densities.weigh(*own, *tables)
        terms = weights * tf.gather(errors, draws[:, 0])
        weighted = tf.tensor_scatter_nd_update(weighted, draws, terms)
        by_class += tf.reduce_sum(terms[:, None, None, None] * origins, 0)
        return start + _WEIGHED_AT_ONCE, weighted, by_class

    _, weighted, by_class = tf.while_loop(
        lambda start, *_: start < tf.shape(kept)[0],
        weigh_some,
        (tf.constant(0), tf.zeros_like(errors), tf.zeros_like(tables[0])),
        parallel_iterations=1,
    )
    by_name = {"expected_errors": weighted}
    return packed_sums(mask, is_valid, sizes, by_name, truncated, is_weighted=True), by_class
