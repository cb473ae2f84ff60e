"""Counter-based random numbers: draw i reads its own stretch of a stream, in whatever batch.

The words are those of TensorFlow's Philox4x32-10 kernel (Salmon et al., "Parallel random numbers:
as easy as 1, 2, 3"). XLA's own generator makes other words from the same key, so under XLA the
rounds are written out, which also yields them with the batch last.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import sin_of_turns
from vp_sionna.channels.randomness import Randomness

_PHILOX = 1
_WORDS_PER_COUNT = 4
_ROUNDS = 10
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85
_LOW_WORD = 2**32 - 1
_MANTISSA = 2**23


@dataclasses.dataclass
class Streams(Randomness):
    """The draws from `first` on."""

    seed: tf.Tensor
    first: tf.Tensor
    num_draws: int | tf.Tensor

    def words(self, stream: int, size: int) -> tf.Tensor:
        if forms.tracing_for_xla():
            return self._written_out(stream, _counts(size))[:size]
        return self._from_kernel(tf.raw_ops.StatelessRandomUniformFullIntV2, tf.int32, stream, size)

    def normal_pairs(self, stream: int, size: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Draw two arrays [size, C] of N(0, 1) in float32, by the Box-Muller transform."""
        if not forms.tracing_for_xla():
            normals = self._from_kernel(
                tf.raw_ops.StatelessRandomNormalV2, tf.float32, stream, 2 * size
            )
            return normals[0::2], normals[1::2]
        mantissas = tf.bitwise.bitwise_and(self.words(stream, 2 * size), _MANTISSA - 1)
        uniforms = tf.reshape(tf.cast(mantissas, tf.float32) * (1 / _MANTISSA), [size, 2, -1])
        u, turns = tf.unstack(uniforms, axis=1)
        radius = forms.cpu_barrier(tf.sqrt(-2 * tf.math.log(tf.maximum(u, 1e-7))))
        return radius * sin_of_turns(turns), radius * sin_of_turns(turns + 0.25)

    def white(self, stream: int, rows: int, columns: int) -> tf.Tensor:
        parts = self.normal_pairs(stream, rows * columns)
        entries = tf.complex(*(forms.cpu_barrier(part * 0.5**0.5) for part in parts))
        return tf.transpose(tf.reshape(entries, [rows, columns, self.num_draws]), [2, 0, 1])

    def _from_kernel(self, op: Callable, dtype: tf.DType, stream: int, size: int) -> tf.Tensor:
        counter = tf.stack([self.first * _counts(size), tf.constant(stream, tf.int64)])
        values = op(
            shape=[self.num_draws, _counts(size) * _WORDS_PER_COUNT],
            key=tf.bitcast(self.seed, tf.uint64)[None],
            counter=tf.bitcast(counter, tf.uint64),
            alg=_PHILOX,
            dtype=dtype,
        )
        if dtype == tf.int32:
            values = tf.cast(values, forms.integer_type())
        return tf.transpose(values[:, :size])

    def _written_out(self, stream: int, per_draw: int) -> tf.Tensor:
        draws = self.first + tf.cast(forms.iota(self.num_draws), tf.int64)
        counters = tf.cast(draws * per_draw + np.arange(per_draw)[:, None], tf.uint64)
        a, b, c, d = _low(counters), _high(counters), np.uint64(stream), np.uint64(0)
        xor, seed = tf.bitwise.bitwise_xor, tf.cast(self.seed, tf.uint64)
        for number in range(_ROUNDS):
            p, q = a * np.uint64(_MULTIPLIERS[0]), c * np.uint64(_MULTIPLIERS[1])
            steps = [np.uint64(number * step & _LOW_WORD) for step in _KEY_STEPS]
            a, c = xor(xor(_high(q), b), _low(seed + steps[0])), xor(xor(_high(p), d), steps[1])
            b, d = _low(q), _low(p)
        words = tf.stack([forms.cpu_barrier(tf.cast(word, tf.uint32)) for word in (a, b, c, d)], 1)
        return tf.bitcast(tf.reshape(forms.cpu_barrier(words), [-1, self.num_draws]), tf.int32)


def _counts(size: int) -> int:
    return -(-size // _WORDS_PER_COUNT)


def _low(x: tf.Tensor) -> tf.Tensor:
    return tf.bitwise.bitwise_and(x, np.uint64(_LOW_WORD))


def _high(x: tf.Tensor) -> tf.Tensor:
    return tf.bitwise.right_shift(x, np.uint64(32))
