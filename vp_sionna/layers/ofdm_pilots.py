"""Precodes pilots so that they arrive with the gain of the data.

Tensors are [batch, num_tx, pilot elements, ...], and end in streams, antennas or both.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from vp_sionna.lattice.real_form import scale, squared, through
from vp_sionna.layers import stages
from vp_sionna.layers.linear import MMSEPrecoder
from vp_sionna.layers.ofdm_channels import ElementChannels
from vp_sionna.layers.precoder import Precoder
from vp_sionna.layers.thp import THPPrecoder
from vp_sionna.spec.qam import user_qams

# A pilot that regularisation weakens by more than this is not raised further.
_MAX_BOOST = 10.0
# A stream whose period is this much longer is never perturbed.
_LOCK = 2.0**10


class PilotLink(NamedTuple):
    """What the pilots are precoded for."""

    channels: ElementChannels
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
        h, beams = link.channels.per_element(link.channels.h), self._beams(link)

        def matched(s: tf.Tensor) -> tf.Tensor:
            """What each stream hears when s is sent, times the conjugate of its pilot."""
            return tf.math.conj(pilots) * through(h, through(beams, s))

        gains = link.amplitudes if link.gain is None else link.amplitudes * link.gain
        s, wanted = scale(pilots, gains), squared(pilots) * gains
        if link.gain is None and not precoder._perturbs:
            return through(beams, s)
        heard = tf.math.real(matched(s))
        # A terminal with more antennas could not tell offsets from the crosstalk it must measure.
        if link.gain is not None and precoder._perturbs and self._has_single_antennas:
            offsets = self._offsets(precoder, pilots, h, link)
            # What leaks from them would pass for a complex gain, so each pilot makes up for it.
            missing = tf.complex(wanted, 0 * wanted) - matched(offsets)
            heard = tf.maximum(heard, wanted / tf.maximum(_mean_ratio(wanted, heard), _MAX_BOOST))
            own = scale(s * missing, tf.math.divide_no_nan(tf.ones_like(heard), heard))
            return through(beams, own + offsets)
        if not precoder._perturbs:
            return through(beams, scale(s, _mean_ratio(wanted, heard)))
        # Regularisation weakens a pilot far more than data, whose perturbation avoids the weak
        # directions of h. Undo that, or the receivers would misjudge tau: on each element for
        # receivers that track their gain, and else on average.
        boost = _mean_ratio(wanted * gains, heard * gains)
        if stages.has_user_axis(precoder):
            each = tf.abs(tf.math.divide_no_nan(wanted, heard))
            boost = tf.minimum(each, tf.maximum(boost, _MAX_BOOST))
        return through(beams, scale(s, boost))

    def _beams(self, link: PilotLink) -> tf.Tensor:
        """The linear precoder's matrix on each element."""
        h, served = link.channels.h[:, :, :, None], None
        if link.may_leave_out:
            served = tf.sign(link.channels.per_channel(link.amplitudes))[:, :, :, None]
        units = tf.constant(np.eye(h.shape[-2])[None, None, None], h.dtype)
        raw = stages.precode_unnormalized(
            self._filter, units, h, link.noise[:, :, None], served, may_leave_out=link.may_leave_out
        )
        return link.channels.per_element(tf.linalg.matrix_transpose(raw.sent.x))

    def _offsets(
        self, precoder: Precoder, pilots: tf.Tensor, h: tf.Tensor, link: PilotLink
    ) -> tf.Tensor:
        """tau t, times the amplitude, for the streams that are silent on an element.

        To leave them an exact 0 costs as much as linear precoding, and a multiple of tau will do.
        """
        self._search.num_bits_per_symbol = bits = precoder.num_bits_per_symbol
        is_silent = tf.equal(pilots, 0)
        locks = tf.where(is_silent, tf.ones_like(link.amplitudes), _LOCK)
        found = stages.precode_unnormalized(
            self._search,
            scale(pilots, 1 / locks),
            h,
            link.noise,
            link.amplitudes * locks,
            may_leave_out=link.may_leave_out,
        ).sent
        taus = np.array([qam.tau for qam in user_qams(bits, pilots.shape[-1])])
        return scale(tf.where(is_silent, found.perturbation, 0), link.amplitudes * taus)


def _mean_ratio(wanted: tf.Tensor, heard: tf.Tensor) -> tf.Tensor:
    return tf.math.divide_no_nan(*(tf.reduce_sum(x, 2, keepdims=True) for x in (wanted, heard)))
