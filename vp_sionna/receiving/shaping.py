"""The shaped receiver on one real axis: it sums over t, with a prior that favours short s + tau t.

P(t | s) is proportional to exp(-(s + tau t)^2 / spread). Its product with the Gaussian likelihood
is a Gaussian in s + tau t again, so the sum is the modulo receiver's, on a shrunken z.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

from vp_sionna.backend.elementwise import column
from vp_sionna.backend.forms import cpu_barrier
from vp_sionna.lattice.real_form import wrap
from vp_sionna.receiving.demapping import hard_bits, llrs_of, log_wrapped_gaussian, nonzero
from vp_sionna.receiving.tables import Table
from vp_sionna.spec.qam import Qam

# Of the power over 1. With no chance of t at all, one perturbed symbol would get any wrong LLR.
_LEAST_EXCESS = 1e-10


class Prior(NamedTuple):
    """The distribution of t for each symbol of a block."""

    qam: Qam
    spread: tf.Tensor
    log_norms: tf.Tensor
    """The log of the sum of each amplitude's weights, up to a common term, on a last axis."""

    @classmethod
    def of(cls, power: tf.Tensor, qam: Qam) -> "Prior":
        """Return the prior under which |s + tau t|^2 has the mean `power`."""
        excess = tf.maximum(power - 1, _LEAST_EXCESS) + 0 * power
        spread = (1 + excess) * tf.exp(_log_spread_over_power(qam)(tf.math.log(excess)))
        turns = tf.constant(qam.amplitudes, power.dtype) / qam.tau
        log_norms = log_wrapped_gaussian(turns, cpu_barrier(spread)[..., None] / qam.tau**2)
        return cls(qam, cpu_barrier(spread), cpu_barrier(log_norms))

    def shrinkage(self, no: tf.Tensor) -> tf.Tensor:
        return self.spread / (self.spread + no)

    def llrs(self, z: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """Return log P(1) / P(0) for Gaussian noise of variance no / 2, on a new last axis."""
        return llrs_of(log_wrapped_gaussian(*self._shrunken(z, no)) - self.log_norms, self.qam)

    def likeliest(self, z: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """Return the PAM index of s in the likeliest s + tau t, or NaN for an input of NaN."""
        distances, no = self._shrunken(z, no)
        costs = tf.square(distances) + no * self.log_norms
        return tf.cast(tf.argmin(costs, -1), z.dtype) + 0 * costs[..., 0]

    def bits(self, z: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """Return the bits of `likeliest`, on a new last axis."""
        qam = self.qam
        return hard_bits((self.likeliest(z, no) + 0.5) * qam.spacing - qam.tau / 2, qam, False)

    def boundaries(self, no: tf.Tensor) -> tf.Tensor:
        """Return the z at which `likeliest` steps up to each amplitude, on a new first axis.

        These are the steps for t = 0. They repeat with the period tau / shrinkage.
        """
        qam, norms = self.qam, tf.unstack(self.log_norms, axis=-1)
        middles = column(np.array(qam.amplitudes) - qam.spacing / 2, no[None])
        steps = tf.stack([norms[n] - norms[n - 1] for n in range(qam.size)]) / (2 * qam.spacing)
        return cpu_barrier(middles + no * (middles / self.spread + steps))

    def _shrunken(self, z: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the distance to each amplitude's nearest copy, and the noise, in units of tau."""
        shrinkage, tau = self.shrinkage(no), self.qam.tau
        distances = (shrinkage * z)[..., None] - tf.constant(self.qam.amplitudes, z.dtype)
        return wrap(distances, tau) / tau, (shrinkage * nonzero(no))[..., None] / tau**2


def measured_power(heard: tf.Tensor, no_eff: tf.Tensor, is_blank: tf.Tensor, qam: Qam) -> tf.Tensor:
    """Return the mean of |s + tau t|^2 over the last axis, from |z|^2.

    It allows for one t, and for as many as the sample mean of |s|^2 could hide.
    """
    counts = tf.cast(~is_blank, heard.dtype)
    count = tf.maximum(tf.reduce_sum(counts, -1, keepdims=True), 1)
    power = tf.reduce_sum(counts * (heard - no_eff), -1, keepdims=True) / count
    hidden = 2 * tf.sqrt(2 * np.var(np.square(qam.amplitudes)) / count)
    return tf.maximum(power, 1 + tf.maximum(qam.tau * qam.spacing / count, hidden)) + 0 * power


@functools.cache
def _log_spread_over_power(qam: Qam) -> Table:
    """Tabulate it over the log of the excess power. Beyond a few tau^2, spread and power agree."""
    spreads = np.geomspace(qam.tau * qam.spacing / 30, 4 * qam.tau**2, 2000)[:, None, None]
    s = np.array(qam.amplitudes)[:, None]
    excess = np.square(s + qam.tau * np.arange(-12, 13)) - np.square(s)
    mean = 2 * np.sum(special.softmax(-excess / spreads, -1) * excess, -1).mean(-1)
    return Table.through(np.log(mean), np.log(spreads.ravel() / (1 + mean)))
