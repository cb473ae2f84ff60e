"""no_eff, from what the pilots say of it and what the data add. The last axis is a user's block."""

import functools

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, squared
from vp_sionna.receiving.despreading import Pilots
from vp_sionna.receiving.leakage import FOREIGN_SHARES, Transmitter, split_log_weights
from vp_sionna.receiving.pilots import STILL_NOISE, Equalized, KnownSearch, nearness
from vp_sionna.receiving.subbands import Subbands

_ERROR_FACTORS = 2 ** np.arange(-5, 4.01, 0.125)
# An error power from the pilots is trusted only to a factor: a narrow one where they are disturbed
# as the data are or the difference is allowed for, and else a wide one.
_WIDE_TRUST, _NARROW_TRUST = 1.6, 1.2
# The search has less freedom on pilots, which leak about twice as much as data. The data's leak is
# at most about this share of the noise that the search assumed; more comes from elsewhere.
_MOST_OWN_LEAK = 0.3
# Perturbation adds a power of roughly (this / that noise)^2.
_NOISE_AT_UNIT_EXCESS = STILL_NOISE / 2
_SYMBOL_POWER_VARIANCE = 0.4  # Of |s|^2, at most.

_mean = functools.partial(tf.reduce_mean, axis=-1, keepdims=True)


def classic_error_power(
    found: Equalized,
    known: tf.Tensor | float,
    spacing: tf.Tensor,
    pilots: Pilots,
    transmitter: Transmitter,
) -> tf.Tensor:
    """Return no_eff, which is at least the thermal noise plus the `known` interference.

    Each split of the pilots' errors into the precoder's leak and a foreign part predicts a no_eff,
    and the scatter of z has the last word. The result is the posterior's geometric mean: a rate is
    about linear in log(no_eff), so the LLRs then claim the rate that is to be expected.
    """
    least = known + found.thermal
    no_eff = tf.maximum(found.measured, least)
    thermal, measured, quadrature = _mean(found.thermal), _mean(found.measured), found.quadrature
    known = tf.minimum(thermal * (1 + transmitter.stated_error), measured)
    excess = measured - known
    energy = pilots.apart.energy.reshape(*found.z.shape[1:-1], *pilots.apart.energy.shape[1:])

    foreign = known + excess * FOREIGN_SHARES  # The splits form the last axis.
    power = _mean(squared(found.z))
    leak = transmitter.data_leak(excess * (1 - FOREIGN_SHARES), thermal, power - foreign)
    gain_variance = quadrature * np.mean(0.5 / energy.sum(-1), -1, keepdims=True)
    estimation_error = (gain_variance + found.phase_variance) * power
    predicted = tf.maximum(foreign + leak + estimation_error, _mean(least))
    tiny = np.finfo(no_eff.dtype.as_numpy_dtype).tiny  # A noiseless link has only zeros.
    factors = (predicted + tiny) / (_mean(no_eff) + tiny)

    cost = transmitter.mean_cost(thermal)
    counts = pilots.values.shape[-1], np.count_nonzero(energy, (-2, -1))[..., None]
    log_weights = split_log_weights(known, excess, quadrature, cost, *counts)
    trust = _NARROW_TRUST * (_WIDE_TRUST / _NARROW_TRUST) ** FOREIGN_SHARES
    log_densities = _log_normal(factors, trust) - np.log(np.log(trust))[:, None]
    log_prior = tf.reduce_logsumexp(log_weights[..., None] + log_densities, -2)

    bias = 0.0
    if transmitter.perturbs:
        bias = _shrinkage_bias(known, leak[..., :1], spacing)
    posterior = _by_scatter(found.z, no_eff, spacing, pilots.subbands, log_prior, bias)
    factor = tf.exp(tf.reduce_sum(posterior * np.log(_ERROR_FACTORS), -1, keepdims=True))
    return tf.maximum(no_eff * factor, least)


def shaped_estimates(
    found: Equalized,
    known: tf.Tensor | float,
    spacing: tf.Tensor,
    pilots: Pilots,
    search: KnownSearch | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return z and no_eff of a shaped link, which has no `search` if it is linear.

    Its demapper takes whatever power no_eff leaves of z for perturbation, so no_eff must be no
    higher than the truth.
    """
    (z, thermal, measured, *_), least = found, known + found.thermal
    assumed, trust = tf.constant(np.inf, thermal.dtype), _NARROW_TRUST
    if search is not None:
        assumed = search.assumed_noise(thermal)
        surplus = tf.minimum((measured - thermal) / 2, _MOST_OWN_LEAK * assumed)
        measured = tf.where(assumed < STILL_NOISE, measured - surplus, measured)
        trust = trust if pilots.values.shape[1] == 1 else _WIDE_TRUST  # Those are linear.
    log_prior = _log_normal(tf.ones([], thermal.dtype), trust)
    no_eff = tf.maximum(measured, least)
    posterior = _by_scatter(z, no_eff, spacing, pilots.subbands, log_prior)
    no_eff = tf.maximum(no_eff * tf.reduce_sum(posterior * _ERROR_FACTORS, -1, True), least)
    pilot_energy = np.sum(abs(pilots.values) ** 2, -1).reshape(*z.shape[1:-1], 1)
    gain, factor = _by_power(z, _mean(no_eff), pilot_energy, assumed)
    return scale(z, tf.math.rsqrt(gain)), tf.maximum(no_eff * factor, least) / gain


def _log_normal(centre: tf.Tensor, trust: np.ndarray | float) -> tf.Tensor:
    """Return the log-density of each error factor, on a new last axis, up to a constant."""
    distances = np.log(_ERROR_FACTORS) - tf.math.log(centre)[..., None]
    return -tf.square(distances / np.log(trust)[..., None]) / 2


def _shrinkage_bias(noise: tf.Tensor, leak: tf.Tensor, spacing: tf.Tensor) -> tf.Tensor:
    """Return how far the mean `nearness` can be from that of Gaussian errors of the same power.

    The `leak` shrinks z, so at worst it shifts every axis by the same distance.
    """
    rate = tf.square(np.pi / spacing)
    return tf.exp(-rate * noise) * (tf.cos(tf.sqrt(2 * rate * leak)) - tf.exp(-rate * leak))


def _by_scatter(
    z: tf.Tensor,
    no_eff: tf.Tensor,
    spacing: tf.Tensor,
    subbands: Subbands,
    log_prior: tf.Tensor,
    bias: tf.Tensor | float = 0.0,
) -> tf.Tensor:
    """Return the posterior of the `_ERROR_FACTORS` by which `no_eff` is too low, on the last axis.

    The scatter of z tells small errors exactly, and of large ones only that they are large. Its
    mean `nearness` may be off by about `bias`.
    """
    near = nearness(z, spacing)
    no_eff, shares = subbands.by_carrier(no_eff)
    exponents = (-tf.square(np.pi / spacing) * no_eff)[..., None, :] * _ERROR_FACTORS[:, None]
    expected = tf.reduce_sum(tf.exp(exponents) * shares, -1)
    of_the_mean = tf.square(1 - tf.square(expected)) / (2 * near.shape[-1])
    of_the_steps = tf.square(0.04 * expected * (1 - expected))  # Half a step between factors.
    variance = of_the_mean + of_the_steps + bias**2 + 1e-12
    misfit = tf.square(_mean(near) - expected) / variance + tf.math.log(variance)
    return tf.stop_gradient(tf.nn.softmax(log_prior - misfit / 2))


def _by_power(
    z: tf.Tensor, no_eff: tf.Tensor, pilot_energy: np.ndarray, assumed: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the factors by which the squared gain and no_eff were too low, going by the power of
    z.

    That exceeds 1 + no_eff by the perturbation's power and by the errors of both estimates. Each
    gets a share in proportion to its variance. A search that has `assumed` much noise hardly
    perturbs, so there the errors get all.
    """
    excess, uncertainty = _mean(squared(z)) - no_eff - 1, np.log(_NARROW_TRUST) ** 2
    of_gain, of_noise = 2 * no_eff / pilot_energy, uncertainty * tf.square(no_eff)
    of_data = (tf.square(no_eff) + 2 * no_eff + _SYMBOL_POWER_VARIANCE) / z.shape[-1]
    rareness = tf.minimum(assumed / _NOISE_AT_UNIT_EXCESS, 1e3) ** 4
    share = excess * rareness / (1 + rareness * (of_gain + of_noise + of_data))
    return tf.clip_by_value(1 + share * of_gain, 0.5, 2), 1 + share * uncertainty * no_eff
