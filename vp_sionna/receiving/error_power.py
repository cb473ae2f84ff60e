"""no_eff, from what the pilots say of it and what the data add. The last axis is a user's block."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, squared
from vp_sionna.receiving.pilots import STILL_NOISE, Equalized, Pilots, Search, nearness

_ERROR_FACTORS = 2 ** np.arange(-5, 4.01, 0.125)
# The pilots' leakage is not the data's, so their error power is trusted only to a factor.
_CLASSIC_TRUST, _SHAPED_TRUST = 1.6, 1.2
# The search has less freedom on pilots, which leak about twice as much as data. The data's leak is
# at most about this share of the noise that the search assumed; more comes from elsewhere.
_MOST_OWN_LEAK = 0.3
# Perturbation adds a power of roughly (this / that noise)^2.
_NOISE_AT_UNIT_EXCESS = STILL_NOISE / 2
_SYMBOL_POWER_VARIANCE = 0.4  # Of |s|^2, at most.

_mean = functools.partial(tf.reduce_mean, axis=-1, keepdims=True)


def classic_error_power(found: Equalized, told: Any, spacing: tf.Tensor) -> tf.Tensor:
    """It is at least the thermal noise plus the interference that the receiver is `told`."""
    return _by_scatter(found.z, found.measured, told + found.thermal, spacing, _CLASSIC_TRUST)


def shaped_estimates(
    found: Equalized, told: Any, spacing: tf.Tensor, pilots: Pilots, search: Search | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """z and no_eff of a shaped link, which has no `search` if it is linear.

    Its demapper takes whatever power no_eff leaves of z for perturbation, so no_eff must be no
    higher than the truth.
    """
    (z, thermal, measured), least = found, told + found.thermal
    assumed, trust = tf.constant(np.inf, thermal.dtype), _SHAPED_TRUST
    if search is not None:
        assumed = search.assumed_noise(thermal)
        surplus = tf.minimum((measured - thermal) / 2, _MOST_OWN_LEAK * assumed)
        measured = tf.where(assumed < STILL_NOISE, measured - surplus, measured)
        trust = trust if pilots.values.shape[1] == 1 else _CLASSIC_TRUST  # Those are linear.
    no_eff = _by_scatter(z, measured, least, spacing, trust)
    pilot_energy = np.sum(abs(pilots.values) ** 2, -1).reshape(*z.shape[1:-1], 1)
    gain, factor = _by_power(z, _mean(no_eff), pilot_energy, assumed)
    return scale(z, tf.math.rsqrt(gain)), tf.maximum(no_eff * factor, least) / gain


def _by_scatter(
    z: tf.Tensor, measured: tf.Tensor, least: tf.Tensor, spacing: tf.Tensor, trust: float
) -> tf.Tensor:
    """`measured`, times the factor that matches it to the scatter of z.

    The scatter tells small errors exactly, and of large ones only that they are large. The factor
    is a posterior mean, with a prior centred on 1.
    """
    no_eff, near = tf.maximum(measured, least), nearness(z, spacing)
    exponent = -tf.square(np.pi / spacing) * no_eff
    expected = tf.stack(
        [tf.reduce_mean(tf.exp(k * exponent), -1) for k in _ERROR_FACTORS.tolist()], -1
    )
    of_the_mean = tf.square(1 - tf.square(expected)) / (2 * near.shape[-1])
    of_the_steps = tf.square(0.04 * expected * (1 - expected))  # Half a step between factors.
    variance = of_the_mean + of_the_steps + 1e-12
    misfit = tf.square(_mean(near) - expected) / variance + tf.math.log(variance)
    prior = (np.log(_ERROR_FACTORS) / np.log(trust)) ** 2
    factor = tf.reduce_sum(tf.nn.softmax(-(misfit + prior) / 2) * _ERROR_FACTORS, -1, keepdims=True)
    return tf.maximum(no_eff * tf.stop_gradient(factor), least)


def _by_power(
    z: tf.Tensor, no_eff: tf.Tensor, pilot_energy: np.ndarray, assumed: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The factors by which the squared gain and no_eff were too low, going by the power of z.

    That exceeds 1 + no_eff by the perturbation's power and by the errors of both estimates. Each
    gets a share in proportion to its variance. A search that has `assumed` much noise hardly
    perturbs, so there the errors get all.
    """
    excess, doubt = _mean(squared(z)) - no_eff - 1, np.log(_SHAPED_TRUST) ** 2
    of_gain, of_noise = 2 * no_eff / pilot_energy, doubt * tf.square(no_eff)
    of_data = (tf.square(no_eff) + 2 * no_eff + _SYMBOL_POWER_VARIANCE) / z.shape[-1]
    rareness = tf.minimum(assumed / _NOISE_AT_UNIT_EXCESS, 1e3) ** 4
    share = excess * rareness / (1 + rareness * (of_gain + of_noise + of_data))
    return tf.clip_by_value(1 + share * of_gain, 0.5, 2), 1 + share * doubt * no_eff
