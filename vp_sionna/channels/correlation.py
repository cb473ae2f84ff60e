"""Sionna's spatial correlation models: checking, applying and saving them."""

import hashlib
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.sionna_import import import_phy


def _matrices(spatial_corr: Any) -> dict[str, np.ndarray]:
    found = {name: getattr(spatial_corr, name, None) for name in ("r_tx", "r_rx")}
    return {name: np.asarray(matrix) for name, matrix in found.items() if matrix is not None}


def check_correlation(spatial_corr: Any, num_users: int, num_antennas: int) -> None:
    """Raise unless `spatial_corr` is None or a model of this link's size."""
    if spatial_corr is not None and not callable(spatial_corr):
        raise TypeError(
            f"spatial_corr must be a Sionna model such as KroneckerModel(r_tx, r_rx), got "
            f"{type(spatial_corr).__name__}"
        )
    sizes = {"r_tx": num_antennas, "r_rx": num_users}
    for name, matrix in _matrices(spatial_corr).items():
        if matrix.shape[-2:] != (sizes[name],) * 2:
            raise ValueError(
                f"spatial_corr.{name} must be {sizes[name]} x {sizes[name]} for {num_users} users "
                f"and {num_antennas} antennas, got shape {list(matrix.shape)}"
            )


def correlate(spatial_corr: Any, h: tf.Tensor) -> tf.Tensor:
    """Apply `spatial_corr`, if any, in the precision of its own matrices."""
    if spatial_corr is None:
        return h
    dtype = next((matrix.dtype for matrix in _matrices(spatial_corr).values()), h.dtype)
    return tf.ensure_shape(tf.cast(spatial_corr(tf.cast(h, dtype)), h.dtype), h.shape)


def fading_power(spatial_corr: Any) -> float:
    """The mean of |h|^2 for Rayleigh fading with `spatial_corr`: 1 if its diagonals are 1."""
    matrices = _matrices(spatial_corr).values()
    return float(np.prod([np.diagonal(matrix, 0, -2, -1).real.mean() for matrix in matrices]))


def fading_name(spatial_corr: Any, num_users: int, num_antennas: int) -> str:
    """A name that differs between correlations, taken from their effect on a fixed matrix."""
    if spatial_corr is None:
        return "rayleigh"
    probe = np.exp(1j * np.arange(num_users * num_antennas) ** 2).reshape(1, num_users, -1)
    with tf.device("/CPU:0"):
        response = correlate(spatial_corr, tf.constant(probe, tf.complex64)).numpy()
    rounded = np.round(response, 3) + 0  # Adding 0 turns -0 into 0.
    return f"correlated-{hashlib.sha256(rounded.tobytes()).hexdigest()[:16]}"


def correlation_config(spatial_corr: Any) -> dict[str, Any] | None:
    """`spatial_corr` as JSON data."""
    if spatial_corr is None:
        return None
    channel = import_phy().channel
    if type(spatial_corr) not in (channel.KroneckerModel, channel.PerColumnModel):
        raise ValueError(
            f"cannot save a {type(spatial_corr).__name__}; only Sionna's KroneckerModel and "
            "PerColumnModel can be saved with a model"
        )
    matrices = {
        name: {"real": m.real.tolist(), "imag": m.imag.tolist(), "type": m.dtype.name}
        for name, m in _matrices(spatial_corr).items()
    }
    return {"model": type(spatial_corr).__name__, "matrices": matrices}


def correlation_from_config(config: dict[str, Any] | None) -> Any:
    """The inverse of `correlation_config`."""
    if config is None:
        return None
    channel = import_phy().channel
    models = {"KroneckerModel": channel.KroneckerModel, "PerColumnModel": channel.PerColumnModel}
    matrices = {
        name: tf.constant(np.array(m["real"]) + 1j * np.array(m["imag"]), m["type"])
        for name, m in config["matrices"].items()
    }
    return models[config["model"]](**matrices)
