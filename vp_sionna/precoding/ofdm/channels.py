"""Runs the steps on resource elements that may share channels, with one factorisation for each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import complex_vector, real_vector
from vp_sionna.precoding import fast_calls
from vp_sionna.precoding.allocation import allocate
from vp_sionna.precoding.batching import Batching
from vp_sionna.precoding.encoding import encode
from vp_sionna.precoding.factors import Channels, factorize
from vp_sionna.precoding.normalization import Block, Distortion
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.search import Search


class EncodedElements(NamedTuple):
    """`encoding.Encoded` with complex vectors. Each field ends in antennas, streams or 1."""

    v: tf.Tensor
    power: tf.Tensor
    distortion: Distortion
    truncated: tf.Tensor
    t: tf.Tensor | None


class ElementChannels(NamedTuple):
    """The channels of E resource elements. Other tensors are [batch, num_tx, E, ...]."""

    h: tf.Tensor
    """The distinct channels, [batch, num_tx, N, streams, antennas]."""
    owners: np.ndarray
    """The index of each element's channel, [E]."""

    def per_element(self, x: tf.Tensor) -> tf.Tensor:
        """Convert [batch, num_tx, N, ...] to [batch, num_tx, E, ...]."""
        return _picked(x, self.owners)

    def per_channel(self, x: tf.Tensor) -> tf.Tensor:
        """Undo `per_element`, for values that follow from the channel."""
        return _picked(x, np.unique(self.owners, return_index=True)[1])

    def allocate(
        self, options: Options, noise: tf.Tensor, user_gains: tf.Tensor | None, may_leave_out: bool
    ) -> tf.Tensor | None:
        """Return each stream's amplitude on each element, or None if all of them are 1."""
        batching = Batching(self.h[..., 0], self.h, noise, user_gains)
        matrix, noise = batching.channel_and_noise(self.h, noise)
        channels = Channels.of(options, matrix, noise, batching.per_user(user_gains), may_leave_out)

        def mean_over_elements(values: tf.Tensor) -> tf.Tensor:
            counts = np.bincount(self.owners)
            weights = batching.per_user(tf.constant(counts[:, None] / counts.mean(), values.dtype))
            return batching.block.mean(values * weights)

        amplitudes = allocate(options, channels, Block(mean_over_elements))
        if amplitudes is None:
            return None
        for_each_channel = amplitudes * tf.ones_like(matrix[:1, :1])
        return self.per_element(batching.restore_rows(for_each_channel))

    def encode(
        self,
        options: Options,
        search: Search,
        s: tf.Tensor,
        noise: tf.Tensor,
        amplitudes: tf.Tensor | None,
        may_leave_out: bool,
    ) -> EncodedElements:
        """Encode the elements as a rectangle that has a column for each channel.

        A column that is too short repeats its elements.
        """
        columns = [np.flatnonzero(self.owners == n) for n in range(self.h.shape[2])]
        num_rows = max(map(len, columns))
        rectangle = np.transpose([np.resize(elements, num_rows) for elements in columns])
        s = _reshaped(_picked(s, rectangle.ravel()), 1, rectangle.shape)
        if amplitudes is not None:
            amplitudes = self.per_channel(amplitudes)[:, :, None]
        inputs = s, self.h[:, :, None], noise[:, :, None], amplitudes
        encoded = encode_vectors(options, search, inputs, may_leave_out)._replace(t=None)

        places = np.unique(rectangle, return_index=True)[1]

        def of_elements(x: tf.Tensor | None) -> tf.Tensor | None:
            return None if x is None else _picked(_reshaped(x, 2, [rectangle.size]), places)

        return tf.nest.map_structure(of_elements, encoded)


def encode_vectors(
    options: Options, search: Search, inputs: fast_calls.Inputs, may_leave_out: bool
) -> EncodedElements:
    """Factorise and encode. The last of the `inputs` holds the streams' amplitudes."""
    return fast_calls.run(_encode_vectors, options, search, inputs, may_leave_out=may_leave_out)


def _encode_vectors(
    options: Options,
    search: Search,
    s: tf.Tensor,
    h: tf.Tensor,
    noise: tf.Tensor,
    amplitudes: tf.Tensor | None,
    *,
    may_leave_out: bool,
) -> EncodedElements:
    batching = Batching(s, h, noise, amplitudes)
    gains = batching.per_user(amplitudes)
    channels = Channels(*batching.channel_and_noise(h, noise), gains, may_leave_out)
    symbols = real_vector(batching.per_vector(s))

    factors = factorize(options, channels, None if gains is None else gains[:, None], True)
    encoded = encode(options, search, factors, symbols, channels.served, with_details=True)

    distortion = [None if x is None else batching.restore_rows(x) for x in encoded.distortion]
    return EncodedElements(
        v=batching.restore_rows(complex_vector(encoded.v)),
        power=batching.restore_rows(encoded.power),
        distortion=Distortion(*distortion),
        truncated=batching.restore(encoded.found.truncated)[..., None],
        t=batching.restore_rows(complex_vector(encoded.found.perturbation)),
    )


def _picked(x: tf.Tensor, places: np.ndarray) -> tf.Tensor:
    if np.array_equal(places, range(x.shape[2])):
        return x
    return tf.gather(x, places, axis=2)


def _reshaped(x: tf.Tensor, count: int, sizes: Sequence[int]) -> tf.Tensor:
    """Return `x` with these `sizes` in place of the `count` axes that follow num_tx."""
    rest = [*sizes, *x.shape[2 + count :]]
    reshaped = tf.reshape(x, [*tf.unstack(tf.shape(x)[:2]), *rest])
    return tf.ensure_shape(reshaped, [*x.shape[:2], *rest])
