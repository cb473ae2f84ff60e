"""What is drawn for each channel use, in a sweep and in the Sionna models alike."""

import dataclasses
import functools
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna import checks, specs
from vp_sionna.channels import correlation
from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.lattice.csi import add_csi_error
from vp_sionna.lattice.power import scale


@dataclasses.dataclass(frozen=True, eq=False)
class ChannelLaw:
    """The channel, and the transmitter's view of it. The fields are as for `vp.sweep`."""

    num_users: int
    num_antennas: int
    zeta_db: float | None = None
    csi_per_user: bool = False
    path_loss_db: tuple[float, ...] | None = None
    spatial_corr: Any = None
    channels: ChannelSet | None = None

    def check(self) -> "ChannelLaw":
        """Raise if the fields do not fit one another."""
        correlation.check_correlation(self.spatial_corr, self.num_users, self.num_antennas)
        checks.user_count("path_loss_db", self.path_loss_db, self.num_users)
        if self.csi_per_user and self.zeta_db is None:
            raise ValueError("csi_per_user scales the CSI error, and there is none; set zeta_db")
        return self

    @property
    def name(self) -> str:
        """Differs between laws of one size and zeta, so that their results are never pooled."""
        if self.channels is not None:
            parts = [f"set-{self.channels.digest}"]
        else:
            parts = [correlation.fading_name(self.spatial_corr, self.num_users, self.num_antennas)]
        if self.path_loss_db is not None:
            parts.append(f"path_loss_db={specs.as_text(self.path_loss_db)}")
        return " ".join(parts + ["csi_per_user"] * self.csi_per_user)

    def __str__(self) -> str:
        parts = [str(self.channels or "i.i.d. Rayleigh fading")]
        if self.spatial_corr is not None:
            parts = [f"Rayleigh fading through a {type(self.spatial_corr).__name__}"]
        if self.path_loss_db is not None:
            parts.append(f"path loss {specs.as_text(self.path_loss_db)} dB")
        if self.zeta_db is not None:
            reference = "each user's" if self.csi_per_user else "the users' mean"
            parts.append(f"CSI error {self.zeta_db:g} dB below {reference} power")
        return ", ".join(parts)

    def channel(self, source: tf.Tensor) -> tf.Tensor:
        """h [C, U, M], from CN(0, 1) entries or from picks of the channel set."""
        h = tf.ensure_shape(correlation.correlate(self.spatial_corr, source), source.shape)
        if self.path_loss_db is None:
            return h
        return scale(h, tf.constant(np.sqrt(self._path_gains)[:, None], h.dtype.real_dtype))

    def estimate(self, h: tf.Tensor, unit_noise: tf.Tensor) -> tf.Tensor:
        """h as the transmitter sees it."""
        if self.zeta_db is None:
            return h
        powers = self._user_powers if self.csi_per_user else self._user_powers.mean()
        return add_csi_error(h, unit_noise, self.zeta_db, powers.tolist())

    @property
    def _path_gains(self) -> np.ndarray:
        return 10 ** (-np.array(self.path_loss_db or 0.0) / 10)

    @functools.cached_property
    def _user_powers(self) -> np.ndarray:
        if self.channels is not None:
            powers = np.mean(np.abs(self.channels.h) ** 2, (0, 2), dtype=np.float64)
        else:
            powers = correlation.user_powers(self.spatial_corr, self.num_users, self.num_antennas)
        return powers * self._path_gains
