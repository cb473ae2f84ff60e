"""Precodes pilots so that they arrive with the gain of the data.

Tensors are [batch, num_tx, pilot elements, ...], and end in streams, antennas or both.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.fse import fse_search
from vp_sionna.lattice.real_form import scale, squared, through
from vp_sionna.lattice.tree import SearchResult, Tree, as_matrix
from vp_sionna.precoding.ofdm.channels import ElementChannels, encode_vectors
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.search import Search
from vp_sionna.spec.qam import user_qams

# A pilot that regularisation weakens by more than this is not raised further.
_MAX_BOOST = 10.0
# A stream whose period is this much longer is never perturbed.
_LOCK = 2.0**10
_NO_SEARCH = Search(None, "the pilots' filter", key=("linear",))


class PilotLink(NamedTuple):
    """What the pilots are precoded for."""

    channels: ElementChannels
    noise: tf.Tensor
    amplitudes: tf.Tensor
    """The amplitudes that the data are sent with."""
    gain: tf.Tensor | None
    """The gain beta of a shaped link."""
    may_leave_out: bool
    has_single_antennas: bool
    """Whether each terminal has one antenna."""


def precode_pilots(options: Options, pilots: tf.Tensor, link: PilotLink) -> tf.Tensor:
    """Return v on the pilot elements."""
    h, beams = link.channels.per_element(link.channels.h), _beams(options, link)

    def matched(s: tf.Tensor) -> tf.Tensor:
        """Return what each stream hears when s is sent, times the conjugate of its pilot."""
        return tf.math.conj(pilots) * through(h, through(beams, s))

    gains = link.amplitudes if link.gain is None else link.amplitudes * link.gain
    s, wanted = scale(pilots, gains), squared(pilots) * gains
    if not (options.perturbs or options.is_shaped):
        return through(beams, s)
    heard = tf.math.real(matched(s))
    if not options.perturbs:
        return through(beams, scale(s, _mean_ratio(wanted, heard)))

    # A receiver's sum over a cover code removes the crosstalk of streams that share an element. To
    # make up for it on each element would spoil their orthogonality.
    direct_gains = tf.math.real(tf.reduce_sum(h * tf.linalg.matrix_transpose(beams), -1))
    direct = wanted * direct_gains

    # A terminal with more antennas could not tell offsets from the crosstalk it must measure.
    if options.is_shaped and link.has_single_antennas:
        offsets = _offsets(options, pilots, h, link)
        # What leaks from them would pass for a complex gain, so each pilot makes up for it.
        missing = tf.complex(wanted, 0 * wanted) - matched(offsets)
        direct = tf.maximum(direct, wanted / tf.maximum(_mean_ratio(wanted, direct), _MAX_BOOST))
        raised = scale(s, tf.math.divide_no_nan(tf.ones_like(direct), direct))
        # That correction follows no cover code, so a part of its crosstalk stays in the sum.
        own = raised * missing
        crosstalk = matched(own) - scale(tf.math.conj(pilots) * own, direct_gains)
        shares = tf.math.divide_no_nan(wanted, tf.reduce_sum(wanted, 2, keepdims=True))
        own -= raised * scale(tf.reduce_sum(crosstalk, 2, keepdims=True), shares)
        return through(beams, own + offsets)

    # Regularisation weakens a pilot far more than data, whose perturbation avoids the weak
    # directions of h. Undo that, or the receivers would misjudge tau: on each element for
    # receivers that track their gain, and else on average.
    boost = _mean_ratio(wanted * gains, heard * gains)
    if options.has_unequal_users:
        element_boost = tf.abs(tf.math.divide_no_nan(wanted, direct))
        boost = tf.minimum(element_boost, tf.maximum(boost, _MAX_BOOST))
    return through(beams, scale(s, boost))


def _beams(options: Options, link: PilotLink) -> tf.Tensor:
    """Return the linear precoder's matrix on each element."""
    h, served = link.channels.h[:, :, :, None], None
    if link.may_leave_out:
        served = tf.sign(link.channels.per_channel(link.amplitudes))[:, :, :, None]
    units = tf.constant(np.eye(h.shape[-2])[None, None, None], h.dtype)
    inputs = units, h, link.noise[:, :, None], served
    beams = encode_vectors(options.linear(), _NO_SEARCH, inputs, link.may_leave_out).v
    return link.channels.per_element(tf.linalg.matrix_transpose(beams))


def _offsets(options: Options, pilots: tf.Tensor, h: tf.Tensor, link: PilotLink) -> tf.Tensor:
    """Return tau t, times the amplitude, for the streams that are silent on an element.

    To leave them an exact 0 costs as much as linear precoding, and a multiple of tau will do.
    Sorted THP chooses t.
    """
    qams = user_qams(options.num_bits_per_symbol, pilots.shape[-1])
    tau = max(qams, key=lambda qam: qam.size).tau
    thp_options = dataclasses.replace(
        options.linear(),
        num_bits_per_symbol=options.num_bits_per_symbol,
        ordering="sorted",
        perturbs=True,
        tau=tau,
    )

    @standard_rules()
    def thp(lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        return fse_search(Tree(as_matrix(lower), symbols, tau, None), num_full_levels=0)

    is_silent = tf.equal(pilots, 0)
    locks = tf.where(is_silent, tf.ones_like(link.amplitudes), _LOCK)
    inputs = scale(pilots, 1 / locks), h, link.noise, link.amplitudes * locks
    search = Search(thp, "the pilots' THP", key=("thp",))
    t = encode_vectors(thp_options, search, inputs, link.may_leave_out).t
    return scale(tf.where(is_silent, t, 0), link.amplitudes * np.array([qam.tau for qam in qams]))


def _mean_ratio(wanted: tf.Tensor, heard: tf.Tensor) -> tf.Tensor:
    total_wanted, total_heard = (tf.reduce_sum(x, 2, keepdims=True) for x in (wanted, heard))
    return tf.math.divide_no_nan(total_wanted, total_heard)
