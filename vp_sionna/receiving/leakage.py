"""What the errors on a classic link's pilots say of the errors on its data.

Beyond the noise, they are partly the precoder's own leak, which perturbed data mostly avoid, and
partly foreign, which they do not: another cell, say, or outdated CSI.

With A = alpha (h h^H + alpha I)^-1, a user receives s + tau t - A (s + tau t). Let a be its
diagonal entry of A, and r = a / (1 - a). Powers are in units of z, and a vector's cost is the
regularisation times the noise that its transmit power adds to z.

- A pilot is linear and raised by 1 / (1 - a). Its leak l and its cost q then add up to r.
- Linear data would cost d = q / (1 + r)^2. A search lowers that mostly where r is small, and the
  leak with it, so the same d serves for perturbed data.
- A search makes A^(1/2) (s + tau t) nearly white. The data then leak d r, which is far below l.
- In strong noise it hardly perturbs, and the leak nears that of linear data, d r + l / (1 + r).
  The power of z shows this: it is |s + tau t|^2 - 2 d - leak + noise, and the first is at least 1.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import loop

FOREIGN_SHARES = np.linspace(0, 1, 9)
"""The ways to split the pilots' excess error, by its foreign share."""

# The prior: one link in five has a foreign error, which is about log-uniform over the 30 dB above
# the noise.
_FOREIGN_ODDS, _FOREIGN_LOG_RANGE = 1 / 4, np.log(1e3)
_TINY = 1e-12
# The iteration for q rises to its limit, and is within a few percent after these.
_COST_ITERATIONS = 6


class Transmitter(NamedTuple):
    """What a classic receiver knows of the transmitter."""

    perturbs: bool
    regularization: tf.Tensor
    stated_error: tf.Tensor
    """The precoder's `csi_error_variance` over the noise variance, [B, num_tx, streams, 1]."""
    pilot_share: float
    """The share of the used resource elements that hold pilots."""

    def mean_cost(self, thermal: tf.Tensor) -> tf.Tensor:
        """Return the mean cost of the pilots and data of a block with this `thermal` noise."""
        return self.regularization * thermal * (1 + self.stated_error)

    def data_leak(self, pilot_leak: tf.Tensor, thermal: tf.Tensor, power: tf.Tensor) -> tf.Tensor:
        """Return the leak into a block's z, which has this `power` beside its `thermal` noise."""
        if not self.perturbs:
            return pilot_leak
        mean_cost = self.mean_cost(thermal) + tf.zeros_like(pilot_leak)

        def next_cost(_: int | tf.Tensor, pilot_cost: tf.Tensor) -> tf.Tensor:
            data_per_pilot = 1 / tf.square(1 + pilot_leak + pilot_cost)
            return mean_cost / (self.pilot_share + (1 - self.pilot_share) * data_per_pilot)

        pilot_cost = loop(next_cost, mean_cost, _COST_ITERATIONS)
        ratio = pilot_leak + pilot_cost
        data_cost = pilot_cost / (1 + ratio) / (1 + ratio)
        perturbed = data_cost * ratio
        linear = perturbed + pilot_leak / (1 + ratio)
        return tf.minimum(tf.maximum(1 - 2 * data_cost - power, perturbed), linear)


def split_log_weights(
    known: tf.Tensor,
    excess: tf.Tensor,
    quadrature: tf.Tensor,
    mean_cost: tf.Tensor,
    num_elements: int,
    num_groups: np.ndarray,
) -> tf.Tensor:
    """Return the log-posterior of the `FOREIGN_SHARES` on the last axis, up to a constant.

    The pilots have the error power `known` + `excess`, and their `quadrature` measures it without
    the precoder's leak. These are [..., 1]. The first comes from `num_elements` pilot elements,
    and the second from the `num_groups` groups of a stream's own pilots.
    """
    total = known + excess + np.finfo(known.dtype.as_numpy_dtype).tiny
    known, excess, quadrature, mean_cost = (
        x / total + _TINY for x in (known, excess, quadrature, mean_cost)
    )
    foreign = excess * FOREIGN_SHARES[1:]

    # A square channel's eigenvalues spread from 0, so leak and cost are of one size. The leak gets
    # the exponential distribution of that mean, widened by the sampling error of the noise.
    mean_leak = mean_cost + known / np.sqrt(num_elements)
    all_own = -excess / mean_leak - tf.math.log(mean_leak)
    step = excess * FOREIGN_SHARES[1]
    partly_own = (foreign - excess) / mean_leak + tf.math.log(-tf.math.expm1(-step / mean_leak))
    partly_foreign = tf.math.log(_FOREIGN_ODDS / _FOREIGN_LOG_RANGE / (known + foreign))

    # Half of the foreign errors show in the quadrature. Outdated CSI on a flat channel does not, as
    # it turns all of a stream's own pilots alike.
    misfit_change = quadrature / (known + foreign) - quadrature / known
    misfit_change += tf.math.log1p(foreign / known)
    by_quadrature = tf.nn.softplus(-misfit_change * (num_groups / 2)) - np.log(2)
    log_weights = tf.concat([all_own, partly_own + partly_foreign + by_quadrature], -1)
    return log_weights - tf.reduce_max(log_weights, -1, keepdims=True)
