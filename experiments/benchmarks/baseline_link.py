"""The baseline of `plain_tensorflow.py` in a Sionna link that counts errors."""

from collections.abc import Callable

import tensorflow as tf
from sionna import phy

from experiments.benchmarks import plain_tensorflow


def baseline_link(users: int, size: int, mode: str, search: tuple[int, int | None]) -> Callable:
    """An `mc_fun` that takes 1/no in dB. `search` is (T, p), with p = None for QRDM-E.

    The baseline needs its batch size as a constant.
    """
    source, mapper = phy.mapping.BinarySource(), phy.mapping.Mapper("qam", 2)
    fading = phy.channel.GenerateFlatFadingChannel(users, users)
    channel, tau = phy.channel.ApplyFlatFadingChannel(), plain_tensorflow.TAU

    @tf.function(jit_compile=mode == "xla")
    def link(batch_size: tf.Tensor, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        bits, h, no = source([size, 2 * users]), fading(size), 10 ** (-ebno_db / 10)
        s = tf.reshape(mapper(bits), [size, users])
        x, gamma = plain_tensorflow.precode(s, h, users * no, *search)
        y = channel(x, h, no)
        z = tf.reshape(tf.stack([tf.math.real(y), tf.math.imag(y)], -1), [size, -1])
        z *= tf.sqrt(gamma)[:, None]
        return bits, tf.cast(z - tau * tf.round(z / tau) < 0, tf.float32)

    return link
