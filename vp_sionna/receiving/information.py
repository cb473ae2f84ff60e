"""How much LLRs tell of their bits, and the Gaussian channel whose LLRs tell as much."""

import functools

import numpy as np
import tensorflow as tf
from scipy import special

from vp_sionna.receiving.tables import Table
from vp_sionna.spec.qam import Qam

_SURE_LLR = 60.0
# Errors are so rare where spacing^2 / no passes this, that no block could tell a higher SINR.
_CLEAREST = 60.0
_LEAST_SINR = 1e-6


def matching_sinr(llr: tf.Tensor, qam: Qam) -> tf.Tensor:
    """Return the SINR at which `qam` in Gaussian noise has the bit entropy of `llr` [..., n]."""
    size = tf.minimum(tf.abs(tf.cast(llr, tf.float64)), _SURE_LLR) + 0 * tf.cast(
        tf.sign(llr), tf.float64
    )
    entropy = tf.reduce_mean(tf.nn.softplus(-size) + size * tf.sigmoid(-size), -1) / np.log(2)
    odds = tf.maximum(1 - entropy, 1e-300) / entropy
    sinr = tf.exp(_log_sinr(qam)(tf.math.log(odds))) + 0 * entropy
    return tf.cast(sinr * tf.cast(tf.reduce_any(tf.not_equal(llr, 0), -1), tf.float64), llr.dtype)


@functools.cache
def _log_sinr(qam: Qam) -> Table:
    """Tabulate the log of the SINR over the log of a bit's information divided by its entropy."""
    sinrs = np.geomspace(_LEAST_SINR, _CLEAREST / qam.spacing**2, 150)
    entropies = np.array([_bit_entropy(qam, 1 / sinr) for sinr in sinrs])
    return Table.through(np.log((1 - entropies) / entropies), np.log(sinrs))


def _bit_entropy(qam: Qam, no: float) -> float:
    """Return the mean entropy of a bit given z, by the trapezoid rule over z."""
    reach = qam.tau / 2 + 6 * no**0.5
    z, step = np.linspace(-reach, reach, 32 * qam.size + 200, retstep=True)
    densities = np.exp(-np.square(z[:, None] - qam.amplitudes) / no) / (np.pi * no) ** 0.5
    ones, zeros = (densities @ (np.array(qam.labels) == bit) / qam.size for bit in (1, 0))
    entropies = -special.rel_entr(ones, ones + zeros) - special.rel_entr(zeros, ones + zeros)
    return step * entropies.sum(0).mean() / np.log(2)
