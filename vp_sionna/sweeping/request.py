"""The checked arguments of a sweep. Checking needs no TensorFlow."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from vp_sionna import checks
from vp_sionna.specs import Spec

MAX_POINTS = 1000
MAX_BATCH_SIZE = 2**24


@dataclasses.dataclass(frozen=True)
class Request:
    """What to run. `link` and `defaults` hold only the settings that the caller gave."""

    curves: list[tuple[str | None, Any]]
    """(label, a Spec, a precoder or a model); no label leaves the choice to the sweep."""
    axis: str
    decibels: list[float]
    """The values on `axis`."""
    link: dict[str, Any]
    defaults: dict[str, Any]
    estimator: str | None
    rel_error: float
    max_vectors: int
    seed: int
    batch_size: int | None
    mode: str | None
    sionna_precision: str
    sampling: str

    def __post_init__(self) -> None:
        checks.choice("estimator", self.estimator, ("analytic", "count", None))
        checks.choice("mode", self.mode, ("xla", "graph", "eager", None))
        checks.choice("sampling", self.sampling, ("plain", "importance"))
        if self.sampling == "importance" and (obstacle := self.importance_obstacle):
            raise ValueError(
                "importance sampling weighs the exact error probabilities of i.i.d. Rayleigh "
                f'channels, so it cannot serve {obstacle}; use sampling="plain"'
            )
        checks.user_count("path_loss_db", self.link.get("path_loss_db"), self.size[0])
        for _, curve in self.curves:
            if isinstance(curve, Spec):
                curve.check_link(self.size[0], self.link.get("block_length", 1))

    @property
    def importance_obstacle(self) -> str | None:
        """What keeps this sweep from importance sampling, if anything does."""
        obstacles: list[str] = [
            name for name in ("channels", "spatial_corr", "path_loss_db") if name in self.link
        ]
        obstacles += ['estimator="count"'] * (self.estimator == "count")
        if not all(
            isinstance(curve, Spec) or hasattr(curve, "factor_rule") for _, curve in self.curves
        ):
            obstacles.append("a model, which makes its own draws")
        return next(iter(obstacles), None)

    def precision(self, own: str | None) -> str:
        """The precision of a curve whose layer or model asks for `own`."""
        return own or self.sionna_precision

    def known_settings(self) -> list[dict[str, Any]]:
        """The columns of each precoder given by name, as far as known without its layer."""
        link = {
            "users": self.size[0],
            "antennas": self.size[1],
            "zeta_db": self.link.get("zeta_db"),
        }
        link["block_length"] = self.link.get("block_length", 1)
        if not self.link.keys() & {"spatial_corr", "path_loss_db", "csi_per_user"}:
            channels = self.link.get("channels")
            link["channel"] = f"set-{channels.digest}" if channels else "rayleigh"
        known = []
        for label, curve in self.curves:
            if isinstance(curve, Spec):
                given = {**self.defaults, **curve.options}
                bits = given.get("num_bits_per_symbol", 2)
                own = {
                    "precoder": label,
                    "bits_per_symbol": bits if isinstance(bits, int) else None,
                    "regularization": 0.0
                    if curve.name == "zf"
                    else given.get("regularization", 1.0),
                    "precision": self.precision(given.get("precision")),
                    "estimator": self.estimator or "analytic",
                    "sampling": self.sampling,
                }
                known.append(link | own)
        return known

    @property
    def size(self) -> tuple[int, int]:
        """(U, M): those of the channel set, else as given; M defaults to U, and U to 4."""
        users, antennas = self.link.get("num_users"), self.link.get("num_antennas")
        if "channels" not in self.link:
            users = 4 if users is None else users
            return checks.link_size(users, users if antennas is None else antennas)
        stored = self.link["channels"].h.shape[1:]
        if users not in (None, stored[0]) or antennas not in (None, stored[1]):
            raise ValueError(
                f"the channels have {stored[0]} users and {stored[1]} antennas, not "
                f"{users or stored[0]} and {antennas or stored[1]}; leave the sizes out, or choose "
                "a subset with --select-users and --select-antennas"
            )
        return stored


def check_curves(precoders: Any) -> list[tuple[str | None, Any]]:
    """One curve, a list of them, or a dict by label, as labelled entries."""
    entries: list[tuple[Any, Any]]
    if isinstance(precoders, Mapping):
        entries = [(_label(label), curve) for label, curve in precoders.items()]
    else:
        listed = precoders if isinstance(precoders, list | tuple) else [precoders]
        entries = [(_label(curve) if isinstance(curve, str) else None, curve) for curve in listed]
    if not entries:
        raise ValueError('there is nothing to sweep; pass a precoder such as "fse"')
    for _, curve in entries:
        if isinstance(curve, type) or not (isinstance(curve, str) or callable(curve)):
            raise TypeError(
                f'expected a name such as "fse", a layer such as vp.FSEPrecoder(), or a model, '
                f"got {curve!r}"
            )
    check_unique([label for label, _ in entries if label is not None])
    return [(label, Spec.parse(c) if isinstance(c, str) else c) for label, c in entries]


def check_unique(labels: list[str]) -> None:
    """Refuse two curves of one name."""
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(
                f"two curves are called {label!r}; list each once, or name them in a dict"
            )


def check_axis(snr_db: Any, ebno_db: Any) -> tuple[str, list[float]]:
    """The name of the swept axis, and its distinct values."""
    if (snr_db is None) == (ebno_db is None):
        raise ValueError("pass either snr_db or ebno_db, such as snr_db=range(0, 25, 2)")
    axis, values = ("snr_db", snr_db) if ebno_db is None else ("ebno_db", ebno_db)
    values = np.ravel(values).tolist()
    checks.integer(f"the number of {axis} values", len(values), 1, MAX_POINTS)
    return axis, sorted({round(checks.decibels(axis, value), 6) + 0.0 for value in values})


def check_link(**settings: Any) -> dict[str, Any]:
    """The link settings that are not None."""
    link = {name: value for name, value in settings.items() if value is not None}
    if "block_length" in link:
        link["block_length"] = checks.block_length(link["block_length"])
    if "path_loss_db" in link:
        link["path_loss_db"] = checks.path_losses(link["path_loss_db"])
    if not checks.flag("csi_per_user", link.get("csi_per_user", False)):
        link.pop("csi_per_user", None)
    if "zeta_db" in link:
        link["zeta_db"] = checks.decibels("zeta_db", link["zeta_db"])
    if "channels" in link and not hasattr(link["channels"], "digest"):
        raise TypeError(
            "channels must come from vp.load_channels(file_or_array, axes), which names the axes; "
            f"got {type(link['channels']).__name__}"
        )
    if {"channels", "spatial_corr"} <= link.keys():
        raise ValueError(
            "spatial_corr shapes Rayleigh channels only; pass it or channels, not both"
        )
    return link


def _label(label: Any) -> str:
    if not (isinstance(label, str) and label.strip() and label.isprintable()):
        raise ValueError(f"a curve's name must be one line of text, got {label!r}")
    return label.strip()
