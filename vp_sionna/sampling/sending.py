"""The steps of `precoding.pipeline` for a sweep, whose draws are in their layout already.

A sweep runs them in two parts, `factorize` and `send`, so that its curves can share the first.
"""

from typing import NamedTuple

import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.slices import in_slices
from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.real_form import complex_channel, complex_vector, per_stream, real_vector
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.as_written import own_interference, precode_as_written
from vp_sionna.precoding import factors
from vp_sionna.precoding.allocation import allocate
from vp_sionna.precoding.encoding import Encoded, encode
from vp_sionna.precoding.normalization import Block, normalize, unbias
from vp_sionna.precoding.options import Options
from vp_sionna.sampling.curve import Curve
from vp_sionna.sampling.scoring import Qams, Transmission, sent_symbols

_BLOCK = Block.along(1)  # A block is the F vectors of one draw.


class Factored(NamedTuple):
    factors: Factors
    amplitudes: tf.Tensor | None


class Unfactored(NamedTuple):
    """What a curve that runs as written sends from."""

    channel: tf.Tensor
    no: tf.Tensor


def factorize(options: Options, channel: tf.Tensor, no: tf.Tensor) -> Factored:
    channels = factors.Channels.of(options, channel, tf.cast(no, channel.dtype))
    amplitudes = allocate(options, channels, _BLOCK)
    return Factored(factors.factorize(options, channels, amplitudes), amplitudes)


def send(
    curve: Curve, qams: Qams, with_llrs: bool, pam_indices: tf.Tensor, source: Factored | Unfactored
) -> Transmission:
    """Return what `curve` sends for the data in `pam_indices`."""
    symbols, options = sent_symbols(pam_indices, qams), curve.options
    if isinstance(source, Unfactored):
        return _send_as_written(curve, with_llrs, symbols, source)

    def encode_slice(symbols: tf.Tensor) -> Encoded:
        encoded = encode(options, curve.search, source.factors, symbols)
        return encoded._replace(found=_only_costs(encoded))

    encoded = in_slices(encode_slice, curve.search.values_per_vector(len(qams)), symbols)
    link = unbias(options, encoded.distortion, _BLOCK)
    scaling = normalize(options, encoded.power, source.amplitudes, link.gain, _BLOCK)

    sent = Transmission(
        v=encoded.v,
        gain=None,
        gamma=scaling.gammas,
        cost=scaling.power,
        truncated=encoded.found.truncated,
        nodes=encoded.found.num_nodes,
        interference=link.interference if with_llrs or options.is_shaped else None,
    )
    if options.has_prior and link.symbol_power is not None:
        sent = sent._replace(power=link.symbol_power[:, :1])
    if source.amplitudes is not None:
        sent = sent._replace(cost=scaling.power / tf.square(source.amplitudes))
    if scaling.amplitudes is not None:
        sent = sent._replace(gain=per_stream(1 / scaling.amplitudes), gamma=per_stream(sent.gamma))
    return sent


def _only_costs(encoded: Encoded) -> SearchResult:
    """Return the search's nodes and truncations as floats [F, C], and drop its larger results."""
    nodes, truncated = (
        forms.spread(tf.cast(x, encoded.power.dtype), encoded.power[0])
        for x in (encoded.found.num_nodes, encoded.found.truncated)
    )
    return SearchResult(None, None, nodes, truncated)


def _send_as_written(
    curve: Curve, with_llrs: bool, symbols: tf.Tensor, source: Unfactored
) -> Transmission:
    """Call the layer itself, with the shapes that `DownlinkModel` gives it."""
    s, h = tf.transpose(complex_vector(symbols)), complex_channel(source.channel)
    no = tf.cast(source.no, symbols.dtype)
    sent = precode_as_written(
        curve.precoder, s, h[:, None], no, curve.sample if with_llrs else None
    )

    def by_user(x: tf.Tensor) -> tf.Tensor:
        x = x if x.shape.rank == s.shape.rank else x[..., None]
        return tf.transpose(x + tf.zeros_like(s, x.dtype))

    gamma, interference = by_user(sent.gamma), None
    if with_llrs:
        stated = sent.interference if sent.user_interference is None else sent.user_interference
        interference = own_interference(curve.options, by_user(stated), gamma)
    gamma = per_stream(gamma)
    return Transmission(
        v=real_vector(tf.transpose(sent.x)),
        gain=tf.sqrt(gamma),
        gamma=gamma,
        cost=gamma,
        truncated=tf.cast(tf.transpose(sent.truncated), symbols.dtype),
        nodes=tf.cast(tf.transpose(sent.num_nodes), symbols.dtype),
        interference=interference,
        power=by_user(sent.power) if curve.options.has_prior else None,
    )
