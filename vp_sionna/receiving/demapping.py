"""Between bits and amplitudes on one real axis. Decided bits and LLRs form a new last axis."""

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import wrap
from vp_sionna.spec.qam import Qam

# Where no / tau^2 passes this, the Fourier series of the wrapped Gaussian takes over from the sum
# of its images. Five images and two harmonics are each good to 1e-9 there.
_SERIES_SWITCH = 0.25


def parity(rounded: tf.Tensor) -> tf.Tensor:
    """Return integral floats modulo 2. A float FloorMod fails to compile on some GPUs."""
    return rounded - 2 * tf.floor(rounded / 2)


def amplitudes_of(bits: list[tf.Tensor], qam: Qam) -> tf.Tensor:
    """Return the amplitude with these Gray bits.

    Each bit mirrors the amplitudes of the later ones.
    """
    odd = 0
    for depth, bit in enumerate(reversed(bits)):
        odd = (1 - 2 * bit) * (2**depth - odd)
    return odd * (qam.spacing / 2)


def hard_bits(z: tf.Tensor, qam: Qam, modulo: bool) -> tf.Tensor:
    """Return the bits of the nearest amplitude; NaN where `z` is not finite."""
    position = z / qam.spacing + qam.size / 2
    if not modulo:
        position = tf.clip_by_value(position, 0, qam.size - 0.5)
    bits = [1 - parity(tf.floor((position + shift) / width)) for width, shift in qam.bit_waves]
    return tf.where(tf.math.is_finite(z)[..., None], tf.stack(bits, -1), np.nan)


def bit_llrs(z: tf.Tensor, no: tf.Tensor, qam: Qam, modulo: bool) -> tf.Tensor:
    """Return log P(1) / P(0) for Gaussian noise of variance no / 2, wrapped at tau if `modulo`."""
    distances = z[..., None] - tf.constant(qam.amplitudes, z.dtype)
    no = nonzero(no)[..., None]
    if not modulo:
        return llrs_of(-tf.square(distances) / no, qam)
    return llrs_of(log_wrapped_gaussian(wrap(distances, qam.tau) / qam.tau, no / qam.tau**2), qam)


def unscheduled(no_eff: tf.Tensor, is_left_out: tf.Tensor) -> tf.Tensor:
    """Return `no_eff`, infinite for those who are sent nothing. A NaN stays a NaN."""
    return no_eff + tf.where(is_left_out, tf.constant(np.inf, no_eff.dtype), 0)


def nonzero(no: tf.Tensor) -> tf.Tensor:
    """Return `no` with a floor in place of 0, which keeps the LLRs of a noiseless link finite."""
    return tf.where(tf.equal(no, 0), tf.constant(1e-30, no.dtype), no)


def llrs_of(likelihoods: tf.Tensor, qam: Qam) -> tf.Tensor:
    """Convert the log-likelihood of each amplitude to the LLR of each bit, on the last axis."""
    labels = np.array(qam.labels).T
    ones, zeros = (np.nonzero(labels == bit)[1].reshape(len(labels), -1) for bit in (1, 0))
    return tf.reduce_logsumexp(tf.gather(likelihoods, ones, axis=-1), -1) - tf.reduce_logsumexp(
        tf.gather(likelihoods, zeros, axis=-1), -1
    )


def log_wrapped_gaussian(distance: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """Return log sum_k exp(-(distance + k)^2 / no), up to a term that depends on `no` alone."""
    others = tf.add_n([tf.exp(-tf.abs(k * (k + 2 * distance)) / no) for k in (-2, -1, 1, 2)])
    images = tf.math.log1p(others) - tf.square(distance) / no
    # Clamped, so that the branch not taken sends no NaN into a gradient.
    decay = -(np.pi**2) * tf.maximum(no, _SERIES_SWITCH)
    ripple = tf.add_n([tf.exp(k * k * decay) * tf.cos(2 * np.pi * k * distance) for k in (1, 2)])
    return tf.where(no > _SERIES_SWITCH, tf.math.log1p(2 * ripple), images)
