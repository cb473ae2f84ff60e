"""Seeded inputs for scripts that call a precoder directly."""

import numpy as np
import tensorflow as tf


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return ((rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5).astype(np.complex64)


def random_link(
    count: int, users: int, block_length: int = 0, seed: int = 0
) -> tuple[tf.Tensor, tf.Tensor]:
    """QPSK symbols and square Rayleigh channels; with a block length, [count, F, ...] of them."""
    rng = np.random.default_rng(seed)
    block = [block_length] if block_length else []
    s = complex_normal(rng, count, *block, users)
    s = (np.sign(s.real) + 1j * np.sign(s.imag)) / 2**0.5
    h = complex_normal(rng, count, *[1] * len(block), users, users)
    return tf.constant(s, tf.complex64), tf.constant(h)
