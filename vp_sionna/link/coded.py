"""The downlink with Sionna's 5G LDPC code."""

import warnings
from typing import Any, Self

import tensorflow as tf

from vp_sionna.environment import import_phy
from vp_sionna.layers.base import as_plain_tensorflow, register
from vp_sionna.layers.precoder import Precoder, options_of
from vp_sionna.link.downlink import DownlinkModel
from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.spec import checks

_RESIDUALS = True, False, "per_user"


@register
class CodedDownlinkModel(DownlinkModel):
    r"""A `DownlinkModel` in which each user is sent one 5G LDPC codeword.

    Eb/N0 counts the information bits, so with m bits per symbol the noise variance is:

    .. math::

        N_0 = \frac{1}{U \, m \, (k / n) \, 10^{\mathtt{ebno\_db} / 10}}

    Args:
        precoder (Precoder): The precoder, which also sets the constellation.
        num_users (int or None): The number of users U. Defaults to None, which means 4, or as many
            as `channels` has.
        num_antennas (int or None): The number of transmit antennas M. Defaults to None, which means
            4, or as many as `channels` has.
        k (int): The information bits in a codeword. Defaults to 240.
        n (int): The coded bits in a codeword. They must fill an integer number of blocks of
            `block_length` vectors, and each block has its own channel. Defaults to 480.
        demapper (str): With "modulo", the model uses the demapper that suits the precoder's
            receiver. With "plain", it uses Sionna's `Demapper`, which ignores that the noise wraps
            around. Defaults to "modulo".
        residual_interference (bool or str): Whether the receivers add the residual interference and
            the variance of any CSI error to no_eff. With True, users who share one gamma are also
            told one interference, which is their mean. With "per_user", each is told its own, as
            for the rate of a sweep. Defaults to True.
        knows_csi_error (bool): Whether the receivers know the true variance of the CSI error. If
            not, they go by the precoder's `csi_error_variance`. Defaults to True.
        **link: The other arguments of `DownlinkModel`.

    Call args:
        batch_size (int): The number of independent batch elements.
        ebno_db (float): Eb/N0 in dB.

    Outputs:
        b (float): The information bits, with shape [batch_size, U, k].
        b_hat (float): The decoded bits, with the same shape.

    Example:
        >>> import vp_sionna as vp
        >>> model = vp.CodedDownlinkModel(vp.THPPrecoder(), 2, 2, k=60, n=120)
        >>> model.bits_per_vector
        2.0
    """

    option_names = (*DownlinkModel.option_names, "k", "n", "demapper", "residual_interference")

    def __init__(
        self,
        precoder: Precoder,
        num_users: int | None = None,
        num_antennas: int | None = None,
        *,
        k: int = 240,
        n: int = 480,
        demapper: str = "modulo",
        residual_interference: bool | str = True,
        knows_csi_error: bool = True,
        **link: Any,
    ) -> None:
        super().__init__(precoder, num_users, num_antennas, **link)
        self.k = checks.integer("k", k, 12, 8448)
        self.n = checks.integer("n", n, self.k + 1)
        self.demapper = checks.choice("demapper", demapper, ("modulo", "plain"))
        self.residual_interference = residual_interference
        if checks.choice("residual_interference", residual_interference, _RESIDUALS) != "per_user":
            self.residual_interference = bool(residual_interference)
        self.knows_csi_error = checks.flag("knows_csi_error", knows_csi_error)
        if demapper == "plain" and options_of(precoder).has_prior:
            raise ValueError(
                'demapper="plain" knows nothing of t, and receiver="shaped" leaves t in z; leave '
                "one of them out"
            )
        bits = precoder.num_bits_per_symbol
        if not self._has_one_qam:
            raise ValueError(
                f"the users share one code length, so they need one constellation, got "
                f"{list(bits)}; write the link with an encoder per user"
            )
        if self.n % (bits * self.block_length):
            raise ValueError(
                f"n = {n} coded bits do not fill whole blocks of {self.block_length} symbols of "
                f"{bits} bits; use a multiple of {bits * self.block_length}"
            )
        phy, precision = import_phy(), self.precision
        self._encoder = phy.fec.ldpc.LDPC5GEncoder(self.k, self.n, bits, precision=precision)
        self._decoder = phy.fec.ldpc.LDPC5GDecoder(self._encoder, precision=precision)
        self._soft_demapper = (
            self._matching_demapper(hard_out=False)
            if demapper == "modulo"
            else phy.mapping.Demapper("app", "qam", bits, precision=precision)
        )

    @property
    def bits_per_vector(self) -> float:
        return super().bits_per_vector * self.k / self.n

    @property
    def vectors_per_draw(self) -> int:
        return self.n // self.precoder.num_bits_per_symbol

    @as_plain_tensorflow
    def call(self, batch_size: tf.Tensor, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        bits = self._source([batch_size, self.num_users, self.k])
        z, *others = self._transmit(self._encoder(bits), batch_size, ebno_db)
        return bits, self._guard(self._decoder(self._soft_demapper(z, *others)), z)

    @classmethod
    def from_config(
        cls, config: dict[str, Any], custom_objects: dict[str, object] | None = None
    ) -> Self:
        model = super().from_config(config, custom_objects)
        is_unrecorded = "knows_csi_error" not in config and model._meets_csi_error
        if is_unrecorded and model.precoder.receiver == "classic":
            model.knows_csi_error = False
            warnings.warn(
                "the receivers of this saved model do not know the variance of the CSI error, so "
                "they fail at a high SNR; set model.knows_csi_error = True to tell them",
                stacklevel=2,
            )
        return model

    def _recorded_options(self) -> dict[str, object]:
        """Up to release 0.5, only shaped receivers knew the CSI error, and no file said so."""
        options = super()._recorded_options()
        if self._meets_csi_error and self.knows_csi_error != (self.precoder.receiver == "shaped"):
            options["knows_csi_error"] = self.knows_csi_error
        return options

    @property
    def _meets_csi_error(self) -> bool:
        """Whether `knows_csi_error` can change anything."""
        has_error = self._link.has_csi_error or bool(self.precoder.csi_error_variance)
        return self._needs_no_eff and has_error

    @property
    def _needs_no_eff(self) -> bool:
        return bool(self.residual_interference)

    def _signalled(self, sent: Precoding) -> tf.Tensor:
        if self.residual_interference == "per_user" and sent.user_interference is not None:
            return sent.user_interference
        return sent.interference

    def _assumed_variance(self, true_variance: tf.Tensor | None) -> tf.Tensor | None:
        return true_variance if self.knows_csi_error else self.precoder.csi_error_variance
