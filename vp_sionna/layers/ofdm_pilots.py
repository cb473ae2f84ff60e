"""Precodes pilots so that they arrive with the gain of the data.

Tensors are [batch, num_tx, pilot elements, ...], and end in streams, antennas or both.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, squared, through
from vp_sionna.layers import stages
from vp_sionna.layers.linear import MMSEPrecoder
from vp_sionna.layers.precoder import Precoder
from vp_sionna.layers.thp import THPPrecoder
from vp_sionna.spec.qam import user_qams

# A pilot that regularisation weakens by more than this is not raised further.
_MAX_BOOST = 10.0
# A stream whose period is this much longer is never perturbed.
_LOCK = 2.0**10

_over_pilots = functools.partial(tf.reduce_sum, axis=2, keepdims=True)


class PilotLink(NamedTuple):
    """What the pilots are precoded for."""

    h: tf.Tensor
    noise: tf.Tensor
    amplitudes: tf.Tensor
    """Those that the data are sent with."""
    gain: tf.Tensor | None
    """beta of a shaped link."""
    may_leave_out: bool


class PilotPrecoder:
    """It follows the options that the data's precoder has at each call."""

    def __init__(self, has_single_antennas: bool) -> None:
        self._has_single_antennas = has_single_antennas
        self._filter, self._search = MMSEPrecoder(), THPPrecoder(ordering="sorted")

    def __call__(self, precoder: Precoder, pilots: tf.Tensor, link: PilotLink) -> tf.Tensor:
        """v on the pilot elements."""
        for helper in self._filter, self._search:
            helper.regularization = precoder.regularization
            helper.csi_error_variance = precoder.csi_error_variance
        if link.gain is None:
            return self._linear(precoder, scale(pilots, link.amplitudes), link)
        if precoder._perturbs and not self._has_single_antennas:
            # A terminal could not tell perturbation from the crosstalk that it needs to measure.
            return self._linear(precoder, scale(pilots, link.amplitudes * link.gain), link)
        offsets = self._offsets(precoder, pilots, link) if precoder._perturbs else 0 * pilots
        return self._shaped(pilots, offsets, link)

    def _linear(self, precoder: Precoder, pilots: tf.Tensor, link: PilotLink) -> tf.Tensor:
        served = tf.sign(link.amplitudes) if link.may_leave_out else None
        v = self._filtered(pilots, link.h, link.noise, served, link)
        if not precoder._perturbs:
            return v
        # Regularisation weakens a pilot far more than data, whose perturbation avoids the weak
        # directions of h. Undo that, or the receivers would misjudge tau: on each element for
        # receivers that track their gain, and else on average.
        sent, heard = squared(pilots), _matched(pilots, through(link.h, v))
        boost = tf.math.divide_no_nan(_over_pilots(sent), _over_pilots(heard))
        if stages.has_user_axis(precoder):
            boost = tf.minimum(
                tf.abs(tf.math.divide_no_nan(sent, heard)), tf.maximum(boost, _MAX_BOOST)
            )
        return self._filtered(scale(pilots, boost), link.h, link.noise, served, link)

    def _offsets(self, precoder: Precoder, pilots: tf.Tensor, link: PilotLink) -> tf.Tensor:
        """tau t for the streams that are silent on an element.

        To leave them an exact 0 costs as much as linear precoding, and a multiple of tau will do.
        """
        self._search.num_bits_per_symbol = bits = precoder.num_bits_per_symbol
        is_silent = tf.equal(pilots, 0)
        locks = tf.where(is_silent, tf.ones_like(link.amplitudes), _LOCK)
        found = stages.precode_unnormalized(
            self._search,
            scale(pilots, 1 / locks),
            link.h,
            link.noise,
            link.amplitudes * locks,
            may_leave_out=link.may_leave_out,
        ).sent
        taus = np.array([qam.tau for qam in user_qams(bits, pilots.shape[-1])])
        return scale(tf.where(is_silent, found.perturbation, 0), taus)

    def _shaped(self, pilots: tf.Tensor, offsets: tf.Tensor, link: PilotLink) -> tf.Tensor:
        """Scales each stream's pilots so that, on average, they arrive as its data do."""
        inputs = link.h[:, :, :, None], link.noise[:, :, :, None], link.amplitudes[:, :, :, None]
        units = tf.eye(pilots.shape[-1], dtype=pilots.dtype)[None, None, None]
        beams = tf.linalg.matrix_transpose(self._filtered(units, *inputs, link))
        own, rest = (
            _over_pilots(_matched(pilots, through(link.h, through(beams, x))))
            for x in (pilots, offsets)
        )
        wanted = _over_pilots(squared(pilots) * link.amplitudes * link.gain)
        return through(beams, scale(pilots, tf.math.divide_no_nan(wanted - rest, own)) + offsets)

    def _filtered(
        self, s: tf.Tensor, h: tf.Tensor, noise: tf.Tensor, amplitudes: tf.Tensor, link: PilotLink
    ) -> tf.Tensor:
        inputs = s, h, noise, amplitudes
        return stages.precode_unnormalized(
            self._filter, *inputs, may_leave_out=link.may_leave_out
        ).sent.x


def _matched(pilots: tf.Tensor, heard: tf.Tensor) -> tf.Tensor:
    return tf.math.real(tf.math.conj(pilots) * heard)
