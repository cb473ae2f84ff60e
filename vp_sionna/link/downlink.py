"""The uncoded downlink, from Sionna's source, mapper, Rayleigh channel and noise."""

import functools
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.channels import correlation
from vp_sionna.channels.law import ChannelLaw
from vp_sionna.environment import import_phy
from vp_sionna.lattice.kernels.forms import tracing_for_xla
from vp_sionna.lattice.power import through
from vp_sionna.layers.base import chosen_precision, no_autograph, register
from vp_sionna.layers.demapper import ModuloDemapper
from vp_sionna.layers.inputs import real_input
from vp_sionna.layers.mapper import QAMMapper
from vp_sionna.layers.overrides import check_precoder, precode_as_written
from vp_sionna.layers.precoder import Precoder, Precoding
from vp_sionna.layers.receiver import ModuloReceiver
from vp_sionna.spec import checks
from vp_sionna.spec.qam import user_qams


@register
class DownlinkModel(keras.Model):
    """An `mc_fun` for Sionna's `sim_ber` and `PlotBER.simulate`, and a model for `vp.sweep`.

    `b, b_hat = model(batch_size, ebno_db)` returns the sent and the decided bits, each
    [batch_size, U, block_length * num_bits_per_symbol]; with a constellation per user,
    [batch_size, block_length, bits of all users]. The noise variance is
    no = 1 / (bits_per_vector * Eb/N0).

    A received value that is not finite raises an error. XLA cannot raise, so there the whole
    batch of `b_hat` becomes NaN.

    Args:
        precoder: it also sets the constellation.
        num_users: U.
        num_antennas: M.
        block_length: the vectors sent over each channel draw.
        zeta_db: the CSI error, as for `CSIError`; None for perfect knowledge.
        csi_per_user: set each user's CSI error against its own mean power.
        spatial_corr: `PerUserCorrelation`, or a Sionna model such as `KroneckerModel`.
        path_loss_db: each user's loss.
        precision: by default the precoder's, else `sionna.phy.config.precision`.
    """

    option_names: tuple[str, ...] = ("num_users", "num_antennas", "block_length", "zeta_db")
    """The arguments that results files record by name."""

    def __init__(
        self,
        precoder: Precoder,
        num_users: int = 4,
        num_antennas: int = 4,
        *,
        block_length: int = 1,
        zeta_db: float | None = None,
        csi_per_user: bool = False,
        spatial_corr: Any = None,
        path_loss_db: Any = None,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.precoder = check_precoder(precoder)
        self.num_users, self.num_antennas = checks.link_size(num_users, num_antennas)
        self.block_length = checks.block_length(block_length, precoder.normalization)
        self.zeta_db = None if zeta_db is None else checks.decibels("zeta_db", zeta_db)
        self.csi_per_user = checks.flag("csi_per_user", csi_per_user)
        self.path_loss_db, self.spatial_corr = checks.path_losses(path_loss_db), spatial_corr
        precoder.check_users(self.num_users)
        self.law.check()

        phy, bits = import_phy(), precoder.num_bits_per_symbol
        precision = chosen_precision(precision, kwargs.get("dtype"))
        self.precision = precision or precoder.precision or phy.config.precision
        if precoder.precision not in (None, self.precision):
            raise ValueError(
                f"the model has precision={self.precision!r} and its precoder "
                f"{precoder.precision!r}; set it on one of them only"
            )
        self._has_one_qam = isinstance(bits, int)
        self._source = phy.mapping.BinarySource(precision=self.precision)
        self._mapper = (
            phy.mapping.Mapper("qam", bits, precision=self.precision)
            if self._has_one_qam
            else QAMMapper(bits, precision=self.precision)
        )
        self._rayleigh = phy.channel.GenerateFlatFadingChannel(
            self.num_antennas, self.num_users, precision=self.precision
        )
        self._noise = phy.channel.AWGN(precision=self.precision)
        self._receiver = ModuloReceiver(bits, modulo=precoder.modulo)
        self._slicer = ModuloDemapper(bits, hard_out=True, modulo=precoder.modulo)
        self.built = True

    @property
    def law(self) -> ChannelLaw:
        """The channel and its CSI error, as the attributes stand now."""
        path_loss_db = self.path_loss_db and tuple(self.path_loss_db)
        size = self.num_users, self.num_antennas
        return ChannelLaw(*size, self.zeta_db, self.csi_per_user, path_loss_db, self.spatial_corr)

    @property
    def bits_per_vector(self) -> float:
        """Information bits per channel use: the ratio of the SNR to Eb/N0."""
        qams = user_qams(self.precoder.num_bits_per_symbol, self.num_users)
        return sum(qam.num_bits_per_symbol for qam in qams)

    @property
    def vectors_per_draw(self) -> int:
        """Channel uses per batch element."""
        return self.block_length

    def __call__(self, batch_size: Any, ebno_db: Any, **kwargs: Any) -> tuple[tf.Tensor, tf.Tensor]:
        # Keras accepts a value that is not a tensor by keyword only.
        return super().__call__(batch_size=batch_size, ebno_db=ebno_db, **kwargs)

    @no_autograph
    def call(self, batch_size: tf.Tensor, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        bits_per_symbol = self.precoder.num_bits_per_symbol
        shape = [self.block_length, self.bits_per_vector]
        if self._has_one_qam:
            shape = [self.num_users, self.block_length * bits_per_symbol]
        bits = self._source([batch_size, *shape])
        z, no_eff = self._transmit(bits, batch_size, ebno_db)
        return bits, self._guard(self._slicer(z, no_eff), z)

    def get_config(self) -> dict[str, Any]:
        return {
            **self._plain_arguments(),
            "precoder": keras.saving.serialize_keras_object(self.precoder),
            "spatial_corr": correlation.correlation_config(self.spatial_corr),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "DownlinkModel":
        objects = {
            "precoder": keras.saving.deserialize_keras_object(config["precoder"], custom_objects),
            "spatial_corr": correlation.correlation_from_config(config["spatial_corr"]),
        }
        return cls(**{**config, **objects})

    def __reduce__(self) -> Any:
        if not type(self).__module__.startswith("vp_sionna."):
            return super().__reduce__()
        # Keras would pickle by registered name, which a script's own precoder lacks on a worker.
        arguments = {**self._plain_arguments(), "spatial_corr": self.spatial_corr}
        return functools.partial(type(self), **arguments), (self.precoder,)

    def _plain_arguments(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("name", "precision", *self.option_names)},
            "csi_per_user": self.csi_per_user,
            "path_loss_db": self.law.path_loss_db,
        }

    def _transmit(
        self, bits: tf.Tensor, batch_size: tf.Tensor, ebno_db: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """From the bits to z and no_eff, with users and vectors in the order of the bits."""
        users, antennas = self.num_users, self.num_antennas
        ebno_db, _ = real_input("ebno_db", ebno_db, "number")
        if ebno_db.shape.num_elements() not in (1, None):
            raise ValueError(
                f"ebno_db must be one value, got shape {ebno_db.shape}; loop over them"
            )
        no = 10 ** (-tf.cast(ebno_db, bits.dtype) / 10) / self.bits_per_vector
        num_blocks = batch_size * (self.vectors_per_draw // self.block_length)
        order = [0, 2, 1] if self._has_one_qam else [0, 1, 2]
        s = tf.reshape(
            tf.transpose(self._mapper(bits), order), [num_blocks, self.block_length, users]
        )

        def white() -> tf.Tensor:
            return tf.reshape(self._rayleigh(num_blocks), [num_blocks, users, antennas])

        h = self.law.channel(white())
        known = h if self.zeta_db is None else self.law.estimate(h, white())
        sent = precode_as_written(self.precoder, s, known[:, None], no)
        y = tf.ensure_shape(self._noise(through(h[:, None], sent.x), no), s.shape)
        received = self._receiver(y, sent.gamma, no, self._known_interference(sent))
        shape = [batch_size, self.vectors_per_draw, users]
        z, no_eff = (tf.transpose(tf.reshape(x, shape), order) for x in received)
        return z, no_eff

    def _known_interference(self, sent: Precoding) -> tf.Tensor | float:
        """What the receivers add to their noise variance. Hard decisions need nothing."""
        return 0.0

    @staticmethod
    def _guard(decided: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """`sim_ber` counts a stray NaN as a few more errors, which would look like a result."""
        probe = 0 * tf.reduce_sum(tf.math.real(z) + tf.math.imag(z))
        if not tracing_for_xla():
            probe = tf.debugging.check_numerics(
                probe,
                "a received value is not finite: check ebno_db and spatial_corr; a singular "
                'channel needs regularization > 0 or precision="double"',
            )
        return tf.where(tf.math.is_nan(probe), tf.constant(np.nan, decided.dtype), decided)
