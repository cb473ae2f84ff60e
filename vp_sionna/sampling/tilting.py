"""Draws channels from a `Proposal`, and weighs them back to Rayleigh fading."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.elementwise import dot_rows, matvec
from vp_sionna.lattice.factorization import factorize
from vp_sionna.lattice.forms import materialize
from vp_sionna.lattice.real_form import complex_channel
from vp_sionna.sampling.proposal import UNTOUCHED_SHARE, Proposal, directions


class Components(NamedTuple):
    """The component of each of C draws."""

    direction: tf.Tensor
    """a in real form, [K, 1, C]."""
    inner: tf.Tensor
    outer: tf.Tensor
    share: tf.Tensor


class Mixture:
    """A proposal's tables, on the device."""

    def __init__(self, proposal: Proposal, num_users: int, num_antennas: int) -> None:
        self.proposal, groups, shares = proposal, directions(num_users), proposal.shares
        counts = np.array([len(group) for group in groups])
        norm, inner, outer = (np.append(index, 0) for index in np.nonzero(shares))
        probabilities = np.append(shares[shares > 0], UNTOUCHED_SHARE)
        # The untouched draws are one more class, whose direction does not matter.
        own_counts = np.append(counts[norm[:-1]], 1)
        columns = 0.25**inner, 0.25**outer, probabilities / own_counts, own_counts
        self._classes = tf.constant(np.stack([*columns, (counts.cumsum() - counts)[norm]], 1))
        self._limits = tf.constant(probabilities.cumsum()[:-1])
        unit = np.concatenate(groups)
        self._directions = tf.constant(np.concatenate([unit.real, unit.imag], 1))

        inner, outer = proposal.variances
        normalisers = np.outer(inner ** (1 - num_users), outer ** (num_users - num_antennas - 1))
        self._coefficients = tf.constant(shares / counts[:, None, None] * normalisers)
        self._decays = [tf.constant(1 - 1 / variances) for variances in (inner, outer)]

    def components(self, uniforms: tf.Tensor, dtype: tf.DType) -> Components:
        """From two uniform numbers per draw, [2, C]."""
        tables = self._limits, self._classes, self._directions
        return _traced(_pick, (0,), (0,), (), ())(*tables, uniforms, dtype=dtype)

    def weigh(
        self, channels: tf.Tensor, values: tf.Tensor, draws: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The `values` of some `draws` times their weights, and each class's part of the sum."""
        tables = self._coefficients, *self._decays
        return _traced(_weigh, (), (), (0,), (2,), (), (0,))(channels, values, draws, *tables)


def tilt(white: tf.Tensor, components: Components) -> tuple[tf.Tensor, tf.Tensor]:
    """H^T [2M, K, C] moved to each draw's component, and a bound on its weight."""
    a, inner, outer, share = components
    num_antennas, num_users = (size // 2 for size in white.shape[:2])
    factors = factorize(white, tf.zeros([], white.dtype))
    row = matvec(white, a)  # h^H a
    dual = matvec(factors.q1, matvec(factors.lower, a), transposed=True)  # h^H (h h^H)^-1 a
    energy, outside = materialize(dot_rows(row, row))[0], materialize(1 / dot_rows(dual, dual))[0]
    change = (tf.sqrt(inner) - 1) * row + (tf.sqrt(outer) - tf.sqrt(inner)) * outside * dual
    change = materialize(change)
    direction, turned = (tf.transpose(x, [1, 0, 2]) for x in (a, _times_i(a)))
    tilted = white + change * direction + _times_i(change) * turned
    # One white matrix in about 10^11 is too singular to be moved, and stays as it is.
    is_moved = tf.math.is_finite(outside)

    log_density = (1 - num_users) * tf.math.log(inner) + (
        num_users - num_antennas - 1
    ) * tf.math.log(outer)
    log_density -= (1 - inner) * (energy - outside) + (1 - outer) * outside
    density = tf.cast(share, tf.float64) * tf.exp(tf.cast(log_density, tf.float64))
    bound = 1 / tf.maximum(
        tf.where(is_moved, density, 0 * tf.cast(share, tf.float64)), UNTOUCHED_SHARE
    )
    return tf.where(is_moved, tilted, white), bound


def _traced(function: Callable, *free_axes: tuple[int, ...]) -> Callable:
    """`function` as a graph, without XLA, that serves any size on each argument's `free_axes`."""

    def call(*tensors: tf.Tensor, **constants: Any) -> Any:
        shapes = (
            [None if axis in free else size for axis, size in enumerate(x.shape)]
            for x, free in zip(tensors, free_axes, strict=True)
        )
        specs = tuple(tf.TensorSpec(shape, x.dtype) for shape, x in zip(shapes, tensors))
        return _graph(function, specs, **constants)(*tensors)

    return call


@functools.lru_cache(64)
def _graph(function: Callable, specs: tuple[tf.TensorSpec, ...], **constants: Any) -> Any:
    return tf.function(
        functools.partial(function, **constants), autograph=False
    ).get_concrete_function(*specs)


def _times_i(x: tf.Tensor) -> tf.Tensor:
    re, im = tf.split(x, 2)
    return materialize(tf.concat([-im, re], 0))


def _pick(
    limits: tf.Tensor, classes: tf.Tensor, unit: tf.Tensor, uniforms: tf.Tensor, dtype: tf.DType
) -> Components:
    rows = tf.gather(classes, tf.searchsorted(limits, uniforms[0], "right"))
    inner, outer, share, count, start = tf.unstack(rows, 5, axis=1)
    direction = tf.transpose(tf.gather(unit, tf.cast(start + uniforms[1] * count, tf.int64)))
    return Components(*(tf.cast(x, dtype) for x in (direction[:, None], inner, outer, share)))


def _weigh(
    channels: tf.Tensor, values: tf.Tensor, draws: tf.Tensor, *tables: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    densities = _densities(tf.cast(tf.gather(channels, draws, axis=2), tf.float64), *tables)
    weights = 1 / (UNTOUCHED_SHARE + tf.reduce_sum(densities, [1, 2, 3]))
    weighted = weights * tf.gather(values, draws)
    return weighted, tf.tensordot(weighted * weights, densities, 1)


def _densities(
    channel: tf.Tensor, coefficients: tf.Tensor, inner_decays: tf.Tensor, outer_decays: tf.Tensor
) -> tf.Tensor:
    """Each class's share times its density over the true one, [C, norms, c1, c2].

    With W = h h^H, e = a^H W a and r = 1 / (a^H W^-1 a), a component's density ratio is

    c1^-(U - 1) c2^-(M - U + 1) exp((1 - 1 / c1) (e - r) + (1 - 1 / c2) r).
    """
    h = complex_channel(channel)
    gram, sums = tf.matmul(h, h, adjoint_b=True), []
    flat = [tf.reshape(x, [-1, h.shape[1] ** 2]) for x in (gram, tf.linalg.inv(gram))]
    for unit in directions(h.shape[1]):
        outer_products = (unit.conj()[:, :, None] * unit[:, None]).reshape(len(unit), -1).T
        energy, inverse = (tf.math.real(x @ outer_products)[:, None] for x in flat)
        inside = tf.exp(inner_decays[:, None] * tf.maximum(energy - 1 / inverse, 0))
        sums.append(tf.matmul(inside, tf.exp(outer_decays[:, None] / inverse), transpose_b=True))
    return tf.stack(sums, 1) * coefficients
