"""no_eff on a flat link, for layers, sweeps, models and overrides alike."""

import tensorflow as tf


def effective_noise(
    gamma: tf.Tensor,
    no: tf.Tensor,
    interference: tf.Tensor | float,
    error_variance: tf.Tensor | None = None,
) -> tf.Tensor:
    """Return the variance of the error in z, from all that a receiver knows.

    The link signals `gamma` and the precoder's own `interference`. Of the transmitter's CSI error,
    a receiver knows only the long-run `error_variance` of an entry of h. As x has a power of 1,
    that error reaches it as further noise.

    >>> float(effective_noise(tf.constant(4.0), 0.25, 0.5, 0.125))
    2.0
    """
    if error_variance is not None:
        no = no + error_variance
    return gamma * no + interference
