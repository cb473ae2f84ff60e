"""Counter-based random numbers: draw i reads its own stretch of a stream, in whatever batch.

The words are those of TensorFlow's Philox4x32-10 kernel (Salmon et al., "Parallel random numbers:
as easy as 1, 2, 3"). XLA's own generator makes other words from the same key, so under XLA the
rounds are written out, which also yields them with the batch last.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice import forms
from vp_sionna.lattice.elementwise import sin_of_turns

_PHILOX = 1
_WORDS_PER_COUNT = 4
_ROUNDS = 10
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85
_LOW_WORD = 2**32 - 1
_MANTISSA = 2**23


class Streams(NamedTuple):
    """The `count` draws from `first` on. Each method returns [size, count]."""

    seed: tf.Tensor
    first: tf.Tensor
    count: int

    def words(self, stream: int, size: int) -> tf.Tensor:
        """Uniform int32."""
        per_draw = -(-size // _WORDS_PER_COUNT)
        generate = _written_out if forms.tracing_for_xla() else _from_kernel
        return generate(self.seed, stream, self.first * per_draw, per_draw, self.count)[:size]

    def uniforms(self, stream: int, size: int) -> tf.Tensor:
        """Uniform float32 in [0, 1)."""
        mantissas = tf.bitwise.bitwise_and(self.words(stream, size), _MANTISSA - 1)
        return tf.cast(mantissas, tf.float32) * (1 / _MANTISSA)

    def normal_pairs(self, stream: int, size: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Two arrays of N(0, 1) by the Box-Muller transform, as TensorFlow's kernel makes them."""
        u, turns = tf.unstack(tf.reshape(self.uniforms(stream, 2 * size), [size, 2, -1]), axis=1)
        radius = forms.materialize(tf.sqrt(-2 * tf.math.log(tf.maximum(u, 1e-7))))
        return radius * sin_of_turns(turns), radius * sin_of_turns(turns + 0.25)

    def indices(self, stream: int, limit: int) -> tf.Tensor:
        """One int64 below `limit` per draw, [count]."""
        low, high = tf.unstack(tf.cast(self.words(stream, 2), tf.int64) % 2**32)
        return ((high % limit) * (2**32 % limit) + low) % limit


def _from_kernel(
    seed: tf.Tensor, stream: int, start: tf.Tensor, per_draw: int, count: int
) -> tf.Tensor:
    words = tf.raw_ops.StatelessRandomUniformFullIntV2(
        shape=[count, per_draw * _WORDS_PER_COUNT],
        key=tf.bitcast(seed, tf.uint64)[None],
        counter=tf.bitcast(tf.stack([start, tf.constant(stream, tf.int64)]), tf.uint64),
        alg=_PHILOX,
        dtype=tf.int32,
    )
    return tf.transpose(words)


def _written_out(
    seed: tf.Tensor, stream: int, start: tf.Tensor, per_draw: int, count: int
) -> tf.Tensor:
    def low(x: tf.Tensor) -> tf.Tensor:
        return tf.bitwise.bitwise_and(x, np.uint64(_LOW_WORD))

    def high(x: tf.Tensor) -> tf.Tensor:
        return tf.bitwise.right_shift(x, np.uint64(32))

    xor = tf.bitwise.bitwise_xor
    # TensorFlow would bake a range of constants into the program.
    draws = tf.cast(tf.range(count), tf.int64)
    counters = tf.cast(start + draws * per_draw + np.arange(per_draw)[:, None], tf.uint64)
    a, b, c, d = low(counters), high(counters), np.uint64(stream), np.uint64(0)
    key = tf.cast(seed, tf.uint64)
    for number in range(_ROUNDS):
        p, q = a * np.uint64(_MULTIPLIERS[0]), c * np.uint64(_MULTIPLIERS[1])
        keys = (
            low(key + np.uint64(number * _KEY_STEPS[0])),
            np.uint64(number * _KEY_STEPS[1] & _LOW_WORD),
        )
        a, b, c, d = xor(xor(high(q), b), keys[0]), low(q), xor(xor(high(p), d), keys[1]), low(p)
    words = tf.stack([forms.materialize(tf.cast(word, tf.uint32)) for word in (a, b, c, d)], 1)
    return tf.bitcast(tf.reshape(forms.materialize(words), [-1, count]), tf.int32)
