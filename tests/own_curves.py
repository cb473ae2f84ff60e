"""A precoder and a model as users write them."""

import tensorflow as tf
from sionna import phy

import vp_sionna as vp


class Rounding(vp.Precoder):
    """Shifts a symbol back by one period where it exceeds a learnable threshold."""

    def __init__(self, **options):
        super().__init__(**options)
        self.threshold = self.add_weight(shape=(), initializer="ones")

    def search(self, lower, symbols):
        shifts = -tf.cast(symbols > tf.cast(self.threshold, symbols.dtype), symbols.dtype)
        return vp.SearchResult(shifts, 0 * symbols[:1], 0)


class Unchanged(vp.FSEPrecoder):
    def search(self, lower, symbols):
        return super().search(list(lower), symbols)


def bpsk(gain=1.0):
    source = phy.mapping.BinarySource()

    def link(batch_size, ebno_db):
        bits = source([batch_size, 3, 20])
        noise = phy.config.tf_rng.normal(tf.shape(bits)) * tf.sqrt(0.5 * 10 ** (-ebno_db / 10))
        return bits, tf.cast(gain * (2 * bits - 1) + noise > 0, tf.float32)

    return link


def dithered(lower, symbols, tau, rng):
    """Shifts a tenth of the symbols at random."""
    return (rng.random(symbols.shape) < 0.1).astype(int)


class Dithered(vp.THPPrecoder):
    def search(self, lower, symbols, rng):
        noise = rng.normal(tf.shape(symbols), stddev=0.3, dtype=symbols.dtype)
        return super().search(lower, symbols + noise).perturbation
