"""Spatial correlation of Rayleigh fading: Sionna's models, one per user, or any callable."""

import hashlib
import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.backend.numpy_behavior import users_rules
from vp_sionna.environment import import_phy
from vp_sionna.precoding.rng import SeededGenerator, needs_rng
from vp_sionna.user_code.seeding import generator_states, seeded

# Of the largest eigenvalue: what single precision can leave of a matrix's symmetry and rank.
_TOLERANCE = 1e-4
_POWER_PROBE_VALUES = 2**18
_PER_USER = "give each user its own base-station correlation with vp.PerUserCorrelation(r_tx)"


class PerUserCorrelation:
    r"""A `spatial_corr` in which each user sees its own correlation at the base station.

    It is the downlink counterpart of Sionna's `PerColumnModel`. The users fade independently. Row u
    of the channel comes from a row w of uncorrelated fading:

    .. math::

        h_u = w_u A_u^H, \qquad A_u A_u^H = R_u

    Args:
        r_tx (complex or float): The matrices R, with shape [U, M, M]. Matrix u means for user u
            what the `r_tx` of Sionna's `KroneckerModel` means for all users.

    Raises:
        ValueError: If a matrix is not Hermitian and positive semidefinite.

    Example:
        >>> correlation = PerUserCorrelation([np.eye(2), np.ones([2, 2])])
        >>> h = correlation(tf.constant([[[1, 0], [1, 0]]], tf.complex64))
        >>> bool(abs(h[0, 1, 0] - h[0, 1, 1]) < 1e-3)  # The second user's antennas fade together.
        True
    """

    def __init__(self, r_tx: Any) -> None:
        if len(shape := np.shape(r_tx)) != 3 or shape[1] != shape[2]:
            raise ValueError(f"r_tx must be [users, antennas, antennas], got shape {list(shape)}")
        self.r_tx = r_tx

    def __call__(self, h: tf.Tensor) -> tf.Tensor:
        return _mix_last_axis(h, _root("r_tx", _matrices(self)["r_tx"]).conj())


def check_correlation(spatial_corr: Any, num_users: int, num_antennas: int) -> None:
    """Raise unless `spatial_corr` is None or a model of this link's size."""
    if spatial_corr is not None and (isinstance(spatial_corr, type) or not callable(spatial_corr)):
        raise TypeError(
            f"spatial_corr must be a Sionna model such as KroneckerModel(r_tx, r_rx), got "
            f"{type(spatial_corr).__name__}"
        )
    model = _model_name(spatial_corr)
    if model is None:
        return
    sizes = {"r_tx": num_antennas, "r_rx": num_users}
    stacked = {"PerUserCorrelation": num_users, "PerColumnModel": num_antennas}.get(model, 1)
    for name, matrix in _matrices(spatial_corr).items():
        size, count = sizes[name], int(np.prod(matrix.shape[:-2]))
        if matrix.shape[-2:] != (size, size) or count not in (1, stacked):
            many = "one matrix" if stacked == 1 else f"1 or {stacked} matrices"
            raise ValueError(
                f"spatial_corr.{name} must be {size} x {size} ({many}) for {num_users} users and "
                f"{num_antennas} antennas, got shape {list(matrix.shape)}"
                + (f"; {_PER_USER}" if count > 1 and model != "PerUserCorrelation" else "")
            )
        _root(name, matrix)
    if model == "PerColumnModel":
        warnings.warn(
            "PerColumnModel is made for the uplink: on a downlink h [users, antennas] it "
            f"correlates the users with one another, and not the antennas; {_PER_USER}",
            stacklevel=3,
        )


def correlate(spatial_corr: Any, h: tf.Tensor, seed: tf.Tensor | int = 0) -> tf.Tensor:
    """Apply `spatial_corr`, if any, to h [C, U, M]. The `seed` is for its argument `rng`.

    Sionna's two models are applied here from their matrices. Its own code takes neither real nor
    semidefinite ones, and a GPU would round its products to TF32.
    """
    if spatial_corr is None:
        return h
    model = _model_name(spatial_corr)
    if model not in ("KroneckerModel", "PerColumnModel"):
        return _call(spatial_corr, h, seed)
    roots = {name: _root(name, matrix) for name, matrix in _matrices(spatial_corr).items()}
    if "r_tx" in roots:
        h = _mix_last_axis(h, roots["r_tx"].conj())
    if "r_rx" in roots:
        h = tf.transpose(_mix_last_axis(tf.transpose(h, [0, 2, 1]), roots["r_rx"]), [0, 2, 1])
    return h


def correlate_exponentially(coefficient: float, h: tf.Tensor) -> tf.Tensor:
    """Give antennas i and j of h [C, U, M] the correlation `coefficient` ** |i - j|."""
    antennas = np.arange(h.shape[-1])
    return _mix_last_axis(h, _root("r_tx", coefficient ** abs(antennas[:, None] - antennas)))


def is_foreign(spatial_corr: Any) -> bool:
    """Return whether it is a user's own code, which XLA may be unable to compile."""
    return spatial_corr is not None and _model_name(spatial_corr) is None


def user_powers(spatial_corr: Any, num_users: int, num_antennas: int) -> np.ndarray:
    """Return each user's mean of |h|^2 over the fading, [U]."""
    if spatial_corr is None:
        return np.ones(num_users)
    if is_foreign(spatial_corr):
        shape = -(-_POWER_PROBE_VALUES // (num_users * num_antennas)), num_users, num_antennas, 2
        white = np.random.default_rng(0).normal(size=shape) @ [0.5**0.5, 0.5**0.5 * 1j]
        with tf.init_scope(), seeded(generator_states(spatial_corr), 0):
            mixed = _response(correlate, spatial_corr, white)
        return np.mean(abs(mixed) ** 2, (0, 2)) / np.mean(abs(white) ** 2, (0, 2))
    powers = np.ones((num_users, num_antennas))
    for name, matrix in _matrices(spatial_corr).items():
        diagonals = np.diagonal(matrix, 0, -2, -1).real.reshape(-1, matrix.shape[-1])
        powers *= diagonals if name == "r_tx" else diagonals.T
    return powers.mean(1)


def fading_name(spatial_corr: Any, num_users: int, num_antennas: int) -> str:
    """Return the name of a model that its matrices describe, from its effect on a fixed matrix."""
    if spatial_corr is None:
        return "rayleigh"
    probe = np.exp(1j * np.arange(num_users * num_antennas) ** 2).reshape(1, num_users, -1)
    # Saved names come from a model's own code, which rounds otherwise than `correlate`.
    can_run_itself = all(matrix.dtype.kind == "c" for matrix in _matrices(spatial_corr).values())
    response = np.array(np.nan)
    if can_run_itself:
        response = _response(_call, spatial_corr, probe)
    if not np.isfinite(response).all():
        response = _response(correlate, spatial_corr, probe)
    if 0 < abs(response).max() < 0.01:  # With path loss, every value would round to zero.
        response = np.append(response / abs(response).max(), np.log(abs(response).max()))
    rounded = np.round(response, 3) + 0  # Adding 0 turns -0 into 0.
    return f"correlated-{hashlib.sha256(rounded.tobytes()).hexdigest()[:16]}"


def correlation_config(spatial_corr: Any) -> dict[str, Any] | None:
    """Return `spatial_corr` as JSON data."""
    if spatial_corr is None:
        return None
    if (model := _model_name(spatial_corr)) is None:
        raise ValueError(
            f"cannot save a {type(spatial_corr).__name__}; only vp.PerUserCorrelation and Sionna's "
            "KroneckerModel and PerColumnModel can be saved with a model"
        )
    matrices = {
        name: {"real": m.real.tolist(), "imag": m.imag.tolist(), "type": m.dtype.name}
        for name, m in _matrices(spatial_corr).items()
    }
    return {"model": model, "matrices": matrices}


def correlation_from_config(config: dict[str, Any] | None) -> Any:
    """Return the inverse of `correlation_config`."""
    if config is None:
        return None
    matrices = {}
    for name, saved in config["matrices"].items():
        matrix = np.array(saved["real"])
        if saved["type"].startswith("complex"):
            matrix = matrix + 1j * np.array(saved["imag"])
        matrices[name] = tf.constant(matrix.astype(saved["type"]))
    if config["model"] == "PerUserCorrelation":
        return PerUserCorrelation(**matrices)
    channel = import_phy().channel
    models = {"KroneckerModel": channel.KroneckerModel, "PerColumnModel": channel.PerColumnModel}
    return models[config["model"]](**matrices)


def _model_name(spatial_corr: Any) -> str | None:
    """Return the name of a model that its matrices fully describe. A subclass may do anything."""
    kind = type(spatial_corr)
    is_sionna_s = kind.__module__.startswith("sionna.")
    is_known = is_sionna_s and kind.__name__ in ("KroneckerModel", "PerColumnModel")
    return kind.__name__ if is_known or kind is PerUserCorrelation else None


def _matrices(spatial_corr: Any) -> dict[str, np.ndarray]:
    found = {name: getattr(spatial_corr, name, None) for name in ("r_tx", "r_rx")}
    with tf.init_scope():
        return {name: np.asarray(matrix) for name, matrix in found.items() if matrix is not None}


def _root(name: str, matrix: np.ndarray) -> np.ndarray:
    """Return A [matrices, n, n] with A A^H = `matrix`: the Cholesky factor where there is one."""
    matrix = matrix.astype(complex).reshape(-1, *matrix.shape[-2:])
    asymmetry = abs(matrix - matrix.conj().swapaxes(1, 2)).max()
    if not asymmetry <= _TOLERANCE * abs(matrix).max() < np.inf:
        raise ValueError(
            f"spatial_corr.{name} must be finite and Hermitian, but differs from its conjugate "
            f"transpose by {asymmetry:.3g}; pass the correlation matrix, not a factor of it"
        )
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
    if (values[:, 0] < -_TOLERANCE * values[:, -1]).any():
        raise ValueError(
            f"spatial_corr.{name} has the eigenvalue {values.min():.3g}, so it is no correlation "
            "matrix; pass a positive semidefinite one"
        )
    # The Hermitian root, as it is the same whichever eigenvectors LAPACK picks.
    return vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.conj().swapaxes(1, 2)


def _mix_last_axis(h: tf.Tensor, roots: np.ndarray) -> tf.Tensor:
    """Multiply each row of h [C, rows, n] by its matrix in `roots` [rows or 1, n, n]."""
    columns = tf.unstack(tf.constant(roots, h.dtype), axis=-1)
    return sum((h[..., k, None] * column for k, column in enumerate(columns)), tf.zeros_like(h))


def _call(spatial_corr: Any, h: tf.Tensor, seed: tf.Tensor | int = 0) -> tf.Tensor:
    """Run a model's own code, in the precision of any complex matrices that it has."""
    dtypes = [m.dtype for m in _matrices(spatial_corr).values() if m.dtype.kind == "c"]
    is_ours = type(spatial_corr) is PerUserCorrelation
    keywords = {}
    if needs_rng(spatial_corr):
        keywords["rng"] = SeededGenerator(tf.cast(seed, tf.int64))
    with users_rules():
        mixed = spatial_corr(h if is_ours or not dtypes else tf.cast(h, dtypes[0]), **keywords)
    mixed = tf.convert_to_tensor(mixed)
    if not mixed.dtype.is_complex:
        raise TypeError(f"spatial_corr must return complex channels, got {mixed.dtype.name}")
    if not mixed.shape.is_compatible_with(h.shape):
        raise ValueError(
            f"spatial_corr must keep the shape of h, but turned {h.shape} into {mixed.shape}"
        )
    return tf.ensure_shape(tf.cast(mixed, h.dtype), h.shape)


def _response(apply: Any, spatial_corr: Any, probe: np.ndarray) -> np.ndarray:
    with tf.init_scope(), tf.device("/CPU:0"):
        return apply(spatial_corr, tf.constant(probe, tf.complex64)).numpy()
