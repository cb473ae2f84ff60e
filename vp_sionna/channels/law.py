"""What is drawn for each channel use, in a sweep and in the Sionna models alike."""

import dataclasses
import functools
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.channels import correlation, rician
from vp_sionna.channels.channel_set import ChannelSet
from vp_sionna.lattice.csi import add_csi_error
from vp_sionna.lattice.power import scale
from vp_sionna.spec import checks, names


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
    k_factor_db: float | None = None
    correlation: float | None = None

    def check(self) -> "ChannelLaw":
        """Raise if the fields do not fit one another."""
        correlation.check_correlation(self.spatial_corr, self.num_users, self.num_antennas)
        checks.user_count("path_loss_db", self.path_loss_db, self.num_users)
        if self.csi_per_user and self.zeta_db is None:
            raise ValueError("csi_per_user scales the CSI error, and there is none; set zeta_db")
        return self

    @property
    def name(self) -> str:
        """Differs between laws with the same link columns, so that they are never pooled."""
        if self.channels is not None:
            parts = [f"set-{self.channels.digest}"]
        else:
            parts = [correlation.fading_name(self.spatial_corr, self.num_users, self.num_antennas)]
        if self.k_factor_db is not None:
            parts = ["rician", *(part for part in parts if part != "rayleigh")]
        if self.path_loss_db is not None:
            parts.append(f"path_loss_db={names.as_text(self.path_loss_db)}")
        return " ".join(parts + ["csi_per_user"] * self.csi_per_user)

    def __str__(self) -> str:
        parts = [self._source_in_words()]
        if self.path_loss_db is not None:
            parts.append(f"path loss {names.as_text(self.path_loss_db)} dB")
        if self.zeta_db is not None:
            reference = "each user's" if self.csi_per_user else "the users' mean"
            parts.append(f"CSI error {self.zeta_db:g} dB below {reference} power")
        return ", ".join(parts)

    def _source_in_words(self) -> str:
        if self.channels is not None:
            return "random groups from " * self.draws_groups + str(self.channels)
        fading = "Rayleigh fading"
        if self.k_factor_db is not None:
            fading = f"Rician fading with K = {self.k_factor_db:g} dB"
        if self.spatial_corr is not None:
            return f"{fading} through a {type(self.spatial_corr).__name__}"
        if self.correlation is not None:
            return f"{fading}, correlation {self.correlation:g} between neighbouring antennas"
        return "i.i.d. " * (self.k_factor_db is None) + fading

    @property
    def draws_groups(self) -> bool:
        """Whether each draw serves a random group of the set's users."""
        return self.channels is not None and self.num_users < self.channels.h.shape[1]

    def channel(self, source: tf.Tensor, uniforms: tf.Tensor | None = None) -> tf.Tensor:
        """h [C, U, M], from CN(0, 1) entries or picks of the set. `uniforms` serve a K-factor."""
        h = tf.ensure_shape(correlation.correlate(self.spatial_corr, source), source.shape)
        if self.correlation is not None:
            h = correlation.correlate_exponentially(self.correlation, h)
        if self.k_factor_db is not None:
            h = rician.add_line_of_sight(h, self.k_factor_db, uniforms)
        if self.path_loss_db is None:
            return h
        return scale(h, tf.constant(np.sqrt(self._path_gains)[:, None], h.dtype.real_dtype))

    def estimate(self, h: tf.Tensor, unit_noise: tf.Tensor) -> tf.Tensor:
        """h as the transmitter sees it."""
        if self.zeta_db is None:
            return h
        return add_csi_error(h, unit_noise, self.zeta_db, self._csi_references.tolist())

    @property
    def csi_error_variances(self) -> np.ndarray:
        """Each user's, [U]."""
        if self.zeta_db is None:
            return np.zeros(self.num_users)
        return self._csi_references * 10 ** (-self.zeta_db / 10) * np.ones(self.num_users)

    @property
    def _csi_references(self) -> np.ndarray:
        return self._user_powers if self.csi_per_user else self._user_powers.mean()

    @property
    def _path_gains(self) -> np.ndarray:
        return 10 ** (-np.array(self.path_loss_db or 0.0) / 10)

    @functools.cached_property
    def _user_powers(self) -> np.ndarray:
        if self.channels is None:
            powers = correlation.user_powers(self.spatial_corr, self.num_users, self.num_antennas)
        elif self.draws_groups:
            powers = np.full(self.num_users, self.channels.mean_power)
        else:
            powers = self.channels.user_powers
        if self.k_factor_db is not None:
            powers = powers + rician.direct_share(self.k_factor_db) * (1 - powers)
        return powers * self._path_gains
