"""Draws channels from a `Proposal`, by moving Rayleigh channels."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.elementwise import dot_rows, matvec, sum_rows
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.backend.graphs import with_free_axes
from vp_sionna.lattice.factorization import factorize
from vp_sionna.sampling.importance.densities import log_chance_of_rounding_to
from vp_sionna.sampling.importance.proposal import (
    UNTOUCHED_SHARE,
    Proposal,
    directions,
    far_norms,
    group_sizes,
    pairs,
)


class Components(NamedTuple):
    """The component of each of C draws."""

    direction: tf.Tensor
    """a at unit length, in real form, [K, 1, C]."""
    bystander: tf.Tensor
    """The same for user u of a pair, and otherwise zero."""
    inner: tf.Tensor
    outer: tf.Tensor
    log_share: tf.Tensor
    """The log of its component's share of all draws."""
    is_far: tf.Tensor
    integers: tf.Tensor
    """A far component's a, [K, C]."""
    is_plain: tf.Tensor
    """Whether it follows the true distribution."""


class Mixture:
    """A proposal's tables, on the device."""

    def __init__(self, proposal: Proposal, num_users: int) -> None:
        self.proposal, shares = proposal, proposal.shares
        listed, (inner, outer) = group_sizes(num_users), proposal.variances
        self.num_far = len(shares) - len(listed)
        self.density_tables = [tf.constant(x) for x in (shares, inner, outer)]

        counts = np.array(listed + [1] * self.num_far)
        starts = np.append(np.cumsum([0, *listed[:-1]]), np.zeros(self.num_far))
        norms = np.append(np.zeros(len(listed)), far_norms(self.num_far))
        used = group, i, j = np.nonzero(shares)
        columns = inner[i], outer[j], shares[used], counts[group], starts[group], norms[group]
        # The untouched draws are one more class, whose direction does not matter.
        classes = np.vstack([np.stack(columns, 1), [1, 1, UNTOUCHED_SHARE, 1, 0, 0]])
        self._class_tables = [tf.constant(x) for x in (shares[used].cumsum(), classes)]

    def components(self, uniforms: tf.Tensor, normals: tf.Tensor) -> Components:
        """Pick each draw's component from its first two `uniforms` [n, C] and its `normals`."""
        pick = with_free_axes(_pick, (0,), (0,), (-1,), (-1,))
        return pick(*self._class_tables, uniforms, normals, has_far=self.num_far > 0)


def tilt(white: tf.Tensor, components: Components) -> tuple[tf.Tensor, tf.Tensor]:
    """Move Rayleigh channels H^T [2M, K, C] to their components, and bound each weight."""
    a, bystander, inner, outer, log_share, *_ = components
    num_antennas, num_users = (size // 2 for size in white.shape[:2])
    factors = factorize(white, tf.zeros([], white.dtype))
    # h^H (h h^H)^-1 a is orthogonal to every row but a^H h.
    dual, bystander_dual = (
        matvec(factors.q1, matvec(factors.lower, x), transposed=True) for x in (a, bystander)
    )
    row = matvec(white, a)  # h^H a
    outside = _part_along(dual, row)
    own_line = cpu_barrier(bystander_dual - _part_along(dual, bystander_dual))
    is_pair = cpu_barrier(sum_rows(bystander)) > 0
    inside = cpu_barrier(tf.where(is_pair, _part_along(own_line, row), row - outside))
    change = cpu_barrier((tf.sqrt(inner) - 1) * inside + (tf.sqrt(outer) - 1) * outside)
    direction, turned = (tf.transpose(x, [1, 0, 2]) for x in (a, _times_i(a)))
    tilted = white + change * direction + _times_i(change) * turned

    decay = (1 - inner) * dot_rows(inside, inside) + (1 - outer) * dot_rows(outside, outside)
    decay = cpu_barrier(decay)[0]
    # One white matrix in about 10^11 is too singular to be moved, and stays as it is.
    is_moved = tf.math.is_finite(decay)
    log_density = log_share - decay - (num_antennas - num_users + 1) * tf.math.log(outer)
    log_density -= tf.math.log(inner) * tf.where(is_pair[0], tf.ones_like(inner), num_users - 1.0)
    density = tf.exp(tf.cast(tf.where(is_moved, log_density, -np.inf), tf.float64))
    return tf.where(is_moved, tilted, white), 1 / tf.maximum(density, UNTOUCHED_SHARE)


def _times_i(x: tf.Tensor) -> tf.Tensor:
    re, im = tf.split(x, 2)
    return cpu_barrier(tf.concat([-im, re], 0))


def _part_along(line: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Return the projection of `x` on the complex multiples of `line`."""
    turned, energy = _times_i(line), dot_rows(line, line)
    re, im = (cpu_barrier(dot_rows(axis, x) / energy) for axis in (line, turned))
    return cpu_barrier(re * line + im * turned)


def _pick(
    limits: tf.Tensor, classes: tf.Tensor, uniforms: tf.Tensor, normals: tf.Tensor, has_far: bool
) -> Components:
    num_users, dtype = normals.shape[0] // 2, normals.dtype
    own, bystanders = np.eye(num_users)[pairs(num_users).T]
    unit = np.concatenate([*directions(num_users), own])
    bystanders = np.pad(bystanders, [(len(unit) - len(own), 0), (0, num_users)])
    table = tf.constant(np.hstack([unit.real, unit.imag, bystanders]), dtype)
    picks = tf.searchsorted(limits, uniforms[0], "right", tf.int64)
    rows, is_plain = tf.gather(classes, picks), picks >= tf.size(limits, tf.int64)
    inner, outer, share, count, start, far_norm = tf.unstack(tf.transpose(rows), 6)
    vectors = tf.transpose(tf.gather(table, tf.cast(start + uniforms[1] * count, tf.int64)))
    direction, bystander = tf.split(vectors, 2)
    log_share, is_far, integers = tf.math.log(share / count), far_norm > 0, tf.zeros_like(normals)
    if has_far:
        rounded = tf.math.rint(tf.cast(normals, tf.float64) * tf.sqrt(far_norm / (2 * num_users)))
        norm = tf.reduce_sum(tf.square(rounded), 0)
        is_moved, norm = norm > 0, tf.maximum(norm, 1)
        direction = tf.where(is_moved, tf.cast(rounded / tf.sqrt(norm), dtype), direction)
        inner, outer, integers = inner / norm, outer / norm, tf.cast(rounded, dtype)
        log_chance = log_chance_of_rounding_to(rounded, tf.maximum(far_norm, 1))
        log_share += tf.where(is_far, log_chance, 0 * log_share)
    inner, outer, log_share = (tf.cast(x, dtype) for x in (inner, outer, log_share))
    return Components(
        direction[:, None], bystander[:, None], inner, outer, log_share, is_far, integers, is_plain
    )
