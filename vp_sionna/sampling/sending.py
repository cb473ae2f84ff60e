"""The steps from a drawn channel and data to what a precoder sends."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from vp_sionna.lattice.factorization import Factors
from vp_sionna.lattice.kernels import forms
from vp_sionna.lattice.kernels.elementwise import dot_rows
from vp_sionna.lattice.kernels.slices import in_slices
from vp_sionna.lattice.real_form import complex_channel, complex_vector, per_stream, real_vector
from vp_sionna.lattice.rule import FactorRule
from vp_sionna.lattice.unbiasing import Arrival, unbiased
from vp_sionna.layers import stages
from vp_sionna.layers.as_written import precode_as_written
from vp_sionna.layers.overrides import overridden_entries
from vp_sionna.layers.precoder import Precoder
from vp_sionna.sampling.scoring import Qams, Transmission, sent_symbols


class Curve(NamedTuple):
    """A precoder as a sweep runs it. Options that are variables count with their value now."""

    precoder: Precoder
    definition: str
    rule: FactorRule
    identity: tuple | None
    """Set if other sweeps can share its graphs."""
    is_staged: bool
    """False for a precoder that must run as a whole."""
    calls_python: bool
    """If so, it sends op by op: XLA cannot compile that, and a graph would garble its errors."""

    @classmethod
    def of(cls, precoder: Precoder, definition: str, calls_python: bool = False) -> "Curve":
        rule = stages.factor_rule(precoder)
        values = {x: float(getattr(rule, x)) for x in ("regularization", "csi_error_variance")}
        values["needs_t"] = rule.reduction != "none" and precoder.receiver == "shaped"
        rule, is_staged = rule._replace(**values), not overridden_entries(precoder)  # type: ignore[arg-type]
        return cls(precoder, definition, rule, precoder._identity(), is_staged, calls_python)

    @property
    def sharing(self) -> FactorRule | None:
        """Curves that agree in this have the same factors."""
        return self.rule if self.is_staged else None

    @property
    def sender(self) -> Callable[..., Transmission]:
        return send_factored if self.is_staged else send_as_written


def factorize(
    rule: FactorRule, channel: tf.Tensor, no: tf.Tensor
) -> tuple[Factors, tf.Tensor | None]:
    """The factors, and the users' amplitudes [U, 1 or C] if they differ."""
    rows = channel[:, : channel.shape[1] // 2]
    no = tf.cast(no, channel.dtype)
    powers = dot_rows(rows, rows), rule.beam_powers(channel, no)
    amplitudes = rule.amplitudes(*(x if x is None else tf.transpose(x) for x in powers))
    if amplitudes is not None:
        amplitudes = tf.transpose(tf.reshape(amplitudes, [-1, rows.shape[1]]))
    return rule.factorize(channel, no, amplitudes), amplitudes


class _Encoded(NamedTuple):
    """What a sweep keeps of `encoding.Encoded`. Each tensor is [..., F, C]."""

    v: tf.Tensor
    power: tf.Tensor
    interference: tf.Tensor
    truncated: tf.Tensor
    nodes: tf.Tensor
    arrival: Arrival | None


def _encode(precoder: Precoder, factors: Factors, symbols: tf.Tensor) -> _Encoded:
    encoded = precoder.encode_factored(factors, symbols)
    truncated, nodes = (
        forms.spread(tf.cast(x, symbols.dtype), encoded.power)
        for x in (encoded.search.truncated, encoded.search.num_nodes)
    )
    arrival = encoded.arrival() if precoder.receiver == "shaped" else None
    return _Encoded(encoded.v, encoded.power, encoded.interference, truncated, nodes, arrival)


def send_factored(
    precoder: Precoder,
    qams: Qams,
    with_llrs: bool,
    cells: tf.Tensor,
    factors: Factors,
    amplitudes: tf.Tensor | None,
) -> Transmission:
    """From the output of `factorize`, which precoders can share."""
    encoded = in_slices(
        functools.partial(_encode, precoder, factors),
        precoder.values_per_vector(len(qams)),
        sent_symbols(cells, qams),
    )
    gamma = stages.per_block(precoder, encoded.power, 0)[None]
    truncated, nodes = encoded.truncated, encoded.nodes
    interference = stages.per_block(precoder, encoded.interference, 1) if with_llrs else None
    cost, power = gamma, None
    if amplitudes is not None:
        amplitudes = amplitudes[:, None]
        cost = gamma / tf.square(amplitudes)
    if encoded.arrival is not None:
        block_mean = functools.partial(stages.per_block, precoder, axis=1)
        beta, interference, power = map(forms.materialize, unbiased(encoded.arrival, block_mean))
        amplitudes = beta if amplitudes is None else amplitudes * beta
        power = power[:, :1] if stages.has_prior(precoder) else None
    if amplitudes is None:
        return Transmission(encoded.v, None, gamma, cost, truncated, nodes, interference)
    gain = per_stream(1 / amplitudes)
    return Transmission(
        encoded.v, gain, gamma * tf.square(gain), cost, truncated, nodes, interference, power
    )


def send_as_written(
    precoder: Precoder,
    qams: Qams,
    with_llrs: bool,
    cells: tf.Tensor,
    channel: tf.Tensor,
    no: tf.Tensor,
) -> Transmission:
    """Through the layer's own entry, in the shapes that `DownlinkModel` gives it."""
    s, h = tf.transpose(complex_vector(sent_symbols(cells, qams))), complex_channel(channel)
    sent = precode_as_written(precoder, s, h[:, None], tf.cast(no, cells.dtype), with_llrs)

    def by_user(x: tf.Tensor) -> tf.Tensor:
        x = x if x.shape.rank == s.shape.rank else x[..., None]
        return tf.transpose(x + tf.zeros_like(s, x.dtype))

    gamma, interference = by_user(sent.gamma), None
    if with_llrs:  # Less the CSI error that the layer was told of, as the true one is added.
        stated = sent.interference if sent.user_interference is None else sent.user_interference
        interference = tf.maximum(by_user(stated) - precoder.csi_error_variance * gamma, 0)
    gamma = per_stream(gamma)
    truncated, nodes = (
        tf.cast(tf.transpose(x), cells.dtype) for x in (sent.truncated, sent.num_nodes)
    )
    power = by_user(sent.power) if stages.has_prior(precoder) else None
    return Transmission(
        real_vector(tf.transpose(sent.x)),
        tf.sqrt(gamma),
        gamma,
        gamma,
        truncated,
        nodes,
        interference,
        power,
    )
