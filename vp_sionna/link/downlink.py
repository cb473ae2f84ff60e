"""The uncoded downlink, from Sionna's source, mapper, Rayleigh channel and noise."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from vp_sionna import checks
from vp_sionna.channels import correlation
from vp_sionna.lattice.csi import add_csi_error
from vp_sionna.lattice.elementwise import tracing_for_xla
from vp_sionna.layers.base import no_autograph, register
from vp_sionna.layers.demapper import ModuloDemapper
from vp_sionna.layers.precoder import Precoder, check_precoder
from vp_sionna.layers.receiver import ModuloReceiver
from vp_sionna.sionna_import import import_phy


@register
class DownlinkModel(keras.Model):
    """An `mc_fun` for Sionna's `sim_ber` and `PlotBER.simulate`, and a model for `vp.sweep`.

    `b, b_hat = model(batch_size, ebno_db)` returns the sent and the decided bits, each
    [batch_size, U, block_length * num_bits_per_symbol]. The noise variance is
    no = 1 / (bits_per_vector * Eb/N0).

    A received value that is not finite raises an error. XLA cannot raise, so there the whole
    batch of `b_hat` becomes NaN.

    Args:
        precoder: it also sets the constellation and the precision.
        num_users: U.
        num_antennas: M.
        block_length: the vectors sent over each channel draw.
        zeta_db: the CSI error, as for `CSIError`; None for perfect knowledge.
        spatial_corr: a Sionna spatial correlation, such as `KroneckerModel`.
    """

    _options: tuple[str, ...] = ("num_users", "num_antennas", "block_length", "zeta_db")

    def __init__(
        self,
        precoder: Precoder,
        num_users: int = 4,
        num_antennas: int = 4,
        *,
        block_length: int = 1,
        zeta_db: float | None = None,
        spatial_corr: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(autocast=False, **kwargs)
        self.precoder = check_precoder(precoder)
        self.num_users, self.num_antennas = checks.link_size(num_users, num_antennas)
        self.block_length = checks.block_length(block_length, precoder.normalization)
        self.zeta_db = None if zeta_db is None else checks.decibels("zeta_db", zeta_db)
        precoder._check_users(self.num_users)
        correlation.check_correlation(spatial_corr, self.num_users, self.num_antennas)
        self.spatial_corr = spatial_corr
        self._channel_power = correlation.fading_power(spatial_corr)

        phy, bits = import_phy(), precoder.num_bits_per_symbol
        self._precision = precoder.precision or phy.config.precision
        self._source = phy.mapping.BinarySource(precision=self._precision)
        self._mapper = phy.mapping.Mapper("qam", bits, precision=self._precision)
        self._rayleigh = phy.channel.GenerateFlatFadingChannel(
            self.num_antennas, self.num_users, precision=self._precision
        )
        self._noise = phy.channel.AWGN(precision=self._precision)
        self._receiver = ModuloReceiver(bits, modulo=precoder.modulo)
        self._slicer = ModuloDemapper(bits, hard_out=True, modulo=precoder.modulo)
        self.built = True

    @property
    def bits_per_vector(self) -> float:
        """Information bits per channel use: the ratio of the SNR to Eb/N0."""
        return self.num_users * self.precoder.num_bits_per_symbol

    @property
    def vectors_per_draw(self) -> int:
        """Channel uses per batch element."""
        return self.block_length

    def __call__(self, batch_size: Any, ebno_db: Any, **kwargs: Any) -> tuple[tf.Tensor, tf.Tensor]:
        # Keras accepts a value that is not a tensor by keyword only.
        return super().__call__(batch_size=batch_size, ebno_db=ebno_db, **kwargs)

    @no_autograph
    def call(self, batch_size: tf.Tensor, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        num_bits = self.block_length * self.precoder.num_bits_per_symbol
        bits = self._source([batch_size, self.num_users, num_bits])
        z, no_eff = self._transmit(bits, batch_size, ebno_db)
        return bits, self._guard(self._slicer(z, no_eff), z)

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "precoder": keras.saving.serialize_keras_object(self.precoder),
            "spatial_corr": correlation.correlation_config(self.spatial_corr),
            **{name: getattr(self, name) for name in self._options},
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "DownlinkModel":
        objects = {
            "precoder": keras.saving.deserialize_keras_object(config["precoder"], custom_objects),
            "spatial_corr": correlation.correlation_from_config(config["spatial_corr"]),
        }
        return cls(**{**config, **objects})

    def _transmit(
        self, bits: tf.Tensor, batch_size: tf.Tensor, ebno_db: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """From each user's bits [B, U, n] to its z and no_eff, [B, U, vectors_per_draw]."""
        users, antennas = self.num_users, self.num_antennas
        ebno_db = tf.cast(tf.convert_to_tensor(ebno_db, dtype_hint=tf.float64), bits.dtype)
        no = 10 ** (-ebno_db / 10) / self.bits_per_vector
        num_blocks = batch_size * (self.vectors_per_draw // self.block_length)
        s = tf.transpose(self._mapper(bits), [0, 2, 1])
        s = tf.reshape(s, [num_blocks, self.block_length, users])
        h = tf.reshape(self._rayleigh(num_blocks), [num_blocks, users, antennas])
        h = known = correlation.correlate(self.spatial_corr, h)
        if self.zeta_db is not None:
            error = tf.reshape(self._rayleigh(num_blocks), tf.shape(h))
            known = add_csi_error(h, error, self.zeta_db, self._channel_power)
        sent = self.precoder.precode(s, known[:, None], no)
        # Elementwise, as a GPU's matmul would round the products to TF32.
        y = self._noise(tf.reduce_sum(h[:, None] * sent.x[..., None, :], -1), no)
        received = self._receiver(
            tf.ensure_shape(y, s.shape), sent.gamma, no, self._known_interference(sent.interference)
        )
        shape = [batch_size, self.vectors_per_draw, users]
        z, no_eff = (tf.transpose(tf.reshape(x, shape), [0, 2, 1]) for x in received)
        return z, no_eff

    def _known_interference(self, interference: tf.Tensor) -> tf.Tensor | float:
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
