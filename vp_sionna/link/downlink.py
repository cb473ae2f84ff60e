"""The uncoded downlink, from Sionna's source, fading and noise."""

import base64
import dataclasses
import functools
import io
import warnings
from collections.abc import Callable
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from vp_sionna.backend.forms import tracing_for_xla
from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.channels.correlation import (
    check_correlation,
    correlation_config,
    correlation_from_config,
)
from vp_sionna.channels.fading import draw_fading, fixed_inputs
from vp_sionna.channels.randomness import Randomness
from vp_sionna.channels.validation import check_estimate
from vp_sionna.environment import import_phy
from vp_sionna.lattice.real_form import through
from vp_sionna.layers.as_written import own_interference, precode_as_written
from vp_sionna.layers.base import as_plain_tensorflow, chosen_precision, register
from vp_sionna.layers.demapper import Demapper, ModuloDemapper, ShapedDemapper
from vp_sionna.layers.inputs import real_input
from vp_sionna.layers.link_checks import check_on_link, check_precoder
from vp_sionna.layers.mapper import QAMMapper
from vp_sionna.layers.precoder import Precoder, options_of
from vp_sionna.layers.receiver import ModuloReceiver
from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.receiving.effective_noise import effective_noise
from vp_sionna.spec.link import SETTINGS, Link, check_effect, show_settings

_SETTINGS = [name for name in SETTINGS if name != "num_bits_per_symbol"]
_RESERVED = "block_length", "zeta_db", "csi_per_user", "path_loss_db", "spatial_corr"


@dataclasses.dataclass
class _SionnaRandomness(Randomness):
    """From `sionna.phy.config.tf_rng`."""

    rayleigh: Callable[..., tf.Tensor]
    num_draws: tf.Tensor | int

    def white(self, stream: int, rows: int, columns: int) -> tf.Tensor:
        return tf.reshape(self.rayleigh(self.num_draws), [self.num_draws, rows, columns])

    def words(self, stream: int, size: int) -> tf.Tensor:
        from sionna.phy import config  # The model has checked the install; that reads files.

        words = config.tf_rng.uniform_full_int([size, self.num_draws], tf.int32)
        return tf.ensure_shape(tf.cast(words, tf.int64), [size, None])


@register
class DownlinkModel(keras.Model):
    r"""An uncoded flat-fading downlink, for Sionna's `sim_ber` and for `vp.sweep`.

    It is called as `b, b_hat = model(batch_size, ebno_db)`. Each batch element draws one channel,
    sends `block_length` vectors of random bits over it, and decides them. With m bits per symbol,
    the noise variance is:

    .. math::

        N_0 = \frac{1}{U \, m \, 10^{\mathtt{ebno\_db} / 10}}

    `sionna.phy.config.seed` seeds the model, and a saved model includes its channel set. A received
    value that is not finite raises an error. XLA cannot raise errors, so under XLA the whole batch
    of `b_hat` becomes NaN.

    Args:
        precoder (Precoder): The precoder, which also sets the constellation.
        num_users (int or None): The number of users U. Defaults to None, which means 4, or as many
            as `channels` has.
        num_antennas (int or None): The number of transmit antennas M. Defaults to None, which means
            4, or as many as `channels` has.
        precision (str or None): Either "single" or "double". Defaults to None, which means the
            precoder's precision, or else `sionna.phy.config.precision`.

    Call args:
        batch_size (int): The number of independent batch elements.
        ebno_db (float): Eb/N0 in dB.

    Outputs:
        b (float): The sent bits, with shape [batch_size, U, block_length * num_bits_per_symbol]. If
            each user has its own constellation, the shape is [batch_size, block_length, bits of all
            users].
        b_hat (float): The decided bits, with the same shape.

    Example:
        >>> import vp_sionna as vp
        >>> model = vp.DownlinkModel(vp.THPPrecoder(), num_users=2, num_antennas=2)
        >>> b, b_hat = model(batch_size=10, ebno_db=60.0)
        >>> tuple(b.shape), bool(tf.reduce_all(b == b_hat))
        ((10, 2, 2), True)
    """

    option_names: tuple[str, ...] = ("num_users", "num_antennas", "block_length", "zeta_db")
    """The arguments that results files record by name."""

    def __init__(
        self,
        precoder: Precoder,
        num_users: int | None = None,
        num_antennas: int | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        given = {name: kwargs.pop(name) for name in _SETTINGS if name in kwargs}
        super().__init__(autocast=False, **kwargs)
        self.precoder = check_precoder(precoder)
        size = None if given.get("channels") is not None else 4
        for name, value in {"num_users": num_users, "num_antennas": num_antennas}.items():
            given[name] = size if value is None else value
        link = Link(**given)
        check_effect([link])
        check_correlation(link.spatial_corr, link.num_users, link.num_antennas)
        check_estimate(link)
        check_on_link(precoder, link)
        # A user's subclass may have its own use for the name of a setting that it does not pass.
        is_ours = type(self).__module__.startswith("vp_sionna.")
        self._settings = tuple(x for x in _SETTINGS if is_ours or x in (*given, *_RESERVED))
        for name in self._settings:
            setattr(self, name, getattr(link, name))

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
        self._mapper = QAMMapper(bits, precision=self.precision)  # Sionna's works on the host.
        self._rayleigh = phy.channel.GenerateFlatFadingChannel(
            self.num_antennas, self.num_users, precision=self.precision
        )
        self._noise = phy.channel.AWGN(precision=self.precision)
        self._receiver = ModuloReceiver(bits, modulo=precoder.modulo)
        self._slicer = self._matching_demapper(hard_out=True)
        self.built = True

    @property
    def _link(self) -> Link:
        """As the attributes stand now."""
        settings = {name: getattr(self, name) for name in self._settings}
        return Link(**settings, num_bits_per_symbol=self.precoder.num_bits_per_symbol)

    @property
    def bits_per_vector(self) -> float:
        """Information bits per channel use: the ratio of the SNR to Eb/N0."""
        return self._link.bits_per_vector

    @property
    def vectors_per_draw(self) -> int:
        """Channel uses per batch element."""
        return self.block_length

    def __call__(
        self, batch_size: tf.Tensor | int, ebno_db: tf.Tensor | float, **kwargs: object
    ) -> tuple[tf.Tensor, tf.Tensor]:
        # Keras accepts a value that is not a tensor by keyword only.
        return super().__call__(batch_size=batch_size, ebno_db=ebno_db, **kwargs)

    @as_plain_tensorflow
    def call(self, batch_size: tf.Tensor, ebno_db: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        bits_per_symbol = self.precoder.num_bits_per_symbol
        shape = [self.block_length, self.bits_per_vector]
        if self._has_one_qam:
            shape = [self.num_users, self.block_length * bits_per_symbol]
        bits = self._source([batch_size, *shape])
        z, *others = self._transmit(bits, batch_size, ebno_db)
        return bits, self._guard(self._slicer(z, *others), z)

    def get_config(self) -> dict[str, Any]:
        config = self._arguments() | {"spatial_corr": correlation_config(self.spatial_corr)}
        if "channels" in config:
            config["channels"] = _packed(self._link.channels)
        if (csi := self._link.csi) is not None:
            config["csi"] = _csi_config(csi)
        return config | {"precoder": keras.saving.serialize_keras_object(self.precoder)}

    @classmethod
    def from_config(
        cls, config: dict[str, Any], custom_objects: dict[str, object] | None = None
    ) -> Self:
        objects = {
            "precoder": keras.saving.deserialize_keras_object(config["precoder"], custom_objects),
            "spatial_corr": correlation_from_config(config["spatial_corr"]),
        }
        if "channels" in config:
            objects["channels"] = _unpacked(**config["channels"])
        if "csi" in config:
            objects["csi"] = keras.saving.deserialize_keras_object(config["csi"], custom_objects)
        with warnings.catch_warnings():  # A network that serves as csi has no weights yet.
            warnings.filterwarnings("ignore", "the estimate that csi returns")
            return cls(**{**config, **objects})

    def __reduce__(self) -> tuple:
        if not type(self).__module__.startswith("vp_sionna."):
            return super().__reduce__()
        # Keras would pickle by registered name, which a script's own precoder lacks on a worker.
        return functools.partial(type(self), **self._arguments()), (self.precoder,)

    def _arguments(self) -> dict[str, Any]:
        settings = {name: x for name, x in self._link.changed().items() if name in _SETTINGS}
        settings |= {"name": self.name, "precision": self.precision}
        return settings | self._recorded_options()

    def _recorded_options(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.option_names}

    def _transmit(
        self, bits: tf.Tensor, batch_size: tf.Tensor, ebno_db: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """Send the bits, and return the demapper's inputs in the order of those bits."""
        users = self.num_users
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
        dtype = tf.complex128 if self.precision == "double" else tf.complex64
        h, estimate, error_variance = draw_fading(
            self._link, _SionnaRandomness(self._rayleigh, num_blocks), dtype
        )
        known = h if estimate is None else estimate
        sample = functools.partial(fixed_inputs, self._link) if self._needs_no_eff else None
        sent = precode_as_written(self.precoder, s, known[:, None], no, sample)
        y = tf.ensure_shape(self._noise(through(h[:, None], sent.x), no), s.shape)
        z, no_eff = self._receiver(y, sent.gamma, no)
        if self._needs_no_eff:
            no_eff = self._no_eff(sent, no, error_variance) + tf.zeros_like(no_eff)
        received: tuple[tf.Tensor, ...] = z, no_eff
        if options_of(self.precoder).has_prior:
            received = (*received, sent.power)
        shape = [batch_size, self.vectors_per_draw, users]
        return tuple(tf.transpose(tf.reshape(x, shape), order) for x in received)

    def _matching_demapper(self, hard_out: bool) -> Demapper:
        bits = self.precoder.num_bits_per_symbol
        if options_of(self.precoder).has_prior:
            return ShapedDemapper(bits, hard_out=hard_out)
        return ModuloDemapper(bits, hard_out=hard_out, modulo=self.precoder.modulo)

    @property
    def _needs_no_eff(self) -> bool:
        """Whether the receivers allow for more than the noise. A modulo's decisions need not."""
        return self.precoder.receiver == "shaped"

    def _no_eff(
        self, sent: Precoding, no: tf.Tensor, error_variance: tf.Tensor | None
    ) -> tf.Tensor:
        """Return no_eff [blocks, F, 1 or U], for the CSI error's variance [U, 1 or blocks]."""
        gamma, interference = (
            x if x.shape.rank == 3 else x[..., None] for x in (sent.gamma, self._signalled(sent))
        )
        if error_variance is not None:
            error_variance = tf.transpose(error_variance)[:, None]
        interference = own_interference(options_of(self.precoder), interference, gamma)
        return effective_noise(gamma, no, interference, self._assumed_variance(error_variance))

    def _signalled(self, sent: Precoding) -> tf.Tensor:
        """Return the interference that the receivers are told."""
        return sent.interference

    def _assumed_variance(self, true_variance: tf.Tensor | None) -> tf.Tensor | None:
        """Return the variance that the receivers take the CSI error to have."""
        return true_variance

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


show_settings(DownlinkModel.__init__, DownlinkModel, _SETTINGS)


def _csi_config(csi: Callable) -> dict[str, Any]:
    is_registered = csi in keras.saving.get_custom_objects().values()
    if not (isinstance(csi, keras.Layer) or is_registered):
        raise ValueError(
            "cannot save this csi with the model; make it a Keras layer or model, or decorate the "
            "function with @keras.saving.register_keras_serializable()"
        )
    return keras.saving.serialize_keras_object(csi)


def _packed(channels: ChannelSet) -> dict[str, Any]:
    file = io.BytesIO()
    np.save(file, channels.h if channels.h_double is None else channels.h_double)
    packed = {"npy": base64.b64encode(file.getvalue()).decode(), "source": channels.source}
    if channels.known is None:
        return packed
    return packed | {"known": _packed(channels.known)}


def _unpacked(npy: str, source: str, known: dict[str, Any] | None = None) -> ChannelSet:
    h = np.load(io.BytesIO(base64.b64decode(npy)))
    precise = h if h.dtype == np.complex128 else None
    known_set = None if known is None else _unpacked(**known)
    return ChannelSet(h.astype(np.complex64), source, precise, known=known_set)
