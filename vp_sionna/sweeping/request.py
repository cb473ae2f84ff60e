"""The checked arguments of a sweep. Checking needs no TensorFlow."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from vp_sionna.spec import checks
from vp_sionna.spec.names import Spec, expand
from vp_sionna.sweeping import grid

MAX_POINTS = 1000
MAX_BATCH_SIZE = 2**24
_NOT_IID = ("channels", "spatial_corr", "correlation", "k_factor_db", "path_loss_db")


@dataclasses.dataclass(frozen=True)
class Request:
    """What to run. `settings` and `defaults` hold only what the caller gave."""

    curves: list[tuple[str | None, Any]]
    """(label, a Spec, a precoder or a model); no label leaves the choice to the sweep."""
    axis: str
    decibels: list[float]
    """The values on `axis`."""
    settings: dict[str, Any]
    """Those of the links."""
    defaults: dict[str, Any]
    """For precoders given by name."""
    estimator: str | None
    rel_error: float
    max_vectors: int
    seed: int
    batch_size: int | None
    mode: str | None
    sionna_precision: str
    sampling: str
    rate: bool

    def __post_init__(self) -> None:
        checks.choice("estimator", self.estimator, ("analytic", "count", None))
        checks.choice("mode", self.mode, ("xla", "graph", "eager", None))
        checks.choice("sampling", self.sampling, ("plain", "importance"))
        if self.sampling == "importance" and (obstacle := self.importance_obstacle):
            raise ValueError(
                "importance sampling weighs the exact error probabilities of i.i.d. Rayleigh "
                f'channels, so it cannot serve {obstacle}; use sampling="plain"'
            )
        if self.rate and self._has_models:
            raise ValueError(
                "the rate needs LLRs, and a model returns decided bits; sweep its precoder instead"
            )
        for link, (label, spec) in itertools.product(self.links, self._specs):
            spec.check_link(link["num_users"], link.get("block_length", 1))
            if "num_bits_per_symbol" in spec.options and self._sweeps_constellation:
                raise ValueError(
                    f"{label!r} fixes num_bits_per_symbol, which is swept; leave one of them out"
                )

    @functools.cached_property
    def links(self) -> list[grid.LinkSettings]:
        return grid.links_of(self.settings, len(self.curves) * len(self.decibels))

    @property
    def importance_obstacle(self) -> str | None:
        """What keeps this sweep from importance sampling, if anything does."""
        obstacles = [name for name in _NOT_IID if name in self.settings]
        obstacles += ['estimator="count"'] * (self.estimator == "count")
        obstacles += ["the rate, which typical channels decide"] * self.rate
        obstacles += ["a model, which makes its own draws"] * self._has_models
        return next(iter(obstacles), None)

    def precision(self, own: str | None) -> str:
        """The precision of a curve whose layer or model asks for `own`."""
        return own or self.sionna_precision

    def defaults_on(self, link: grid.LinkSettings) -> dict[str, Any]:
        """`defaults`, with the constellation of `link`."""
        return self.defaults | {k: v for k, v in link.items() if k == "num_bits_per_symbol"}

    @property
    def method_columns(self) -> dict[str, str]:
        """How the precoders are measured."""
        return {
            "estimator": self.estimator or "analytic",
            "sampling": self.sampling,
            "with_rate": "yes" if self.rate else "no",
        }

    def known_settings(self) -> list[dict[str, Any]]:
        """The columns of each precoder given by name, as far as known without its layer."""
        known = []
        for link, (label, spec) in itertools.product(self.links, self._specs):
            given = {**self.defaults_on(link), **spec.options}
            bits = given.get("num_bits_per_symbol", 2)
            columns = {name: link.get(name) for name in ("zeta_db", "k_factor_db", "correlation")}
            columns |= {
                "precoder": label,
                "users": link["num_users"],
                "antennas": link["num_antennas"],
                "block_length": link.get("block_length", 1),
                "bits_per_symbol": bits if isinstance(bits, int) else None,
                "regularization": 0.0 if spec.name == "zf" else given.get("regularization", 1.0),
            }
            if self.sampling == "plain":  # Importance sampling may choose double.
                columns["precision"] = self.precision(given.get("precision"))
            if not link.keys() & {"spatial_corr", "k_factor_db", "path_loss_db", "csi_per_user"}:
                channels = link.get("channels")
                columns["channel"] = f"set-{channels.digest}" if channels else "rayleigh"
            known.append(columns | self.method_columns)
        return known

    def __str__(self) -> str:
        """The size of a grid."""
        sizes = len(self.links), len(self.curves), len(self.decibels)
        return (
            "Grid: {} links x {} curves x {} SNRs".format(*sizes)
            + f" = {math.prod(sizes)} points, each of up to {self.max_vectors:,} vectors"
        )

    @property
    def _specs(self) -> list[tuple[str | None, Spec]]:
        return [(label, curve) for label, curve in self.curves if isinstance(curve, Spec)]

    @property
    def _has_models(self) -> bool:
        return not all(isinstance(c, Spec) or hasattr(c, "factor_rule") for _, c in self.curves)

    @property
    def _sweeps_constellation(self) -> bool:
        return len(self.settings.get("num_bits_per_symbol", ())) > 1


def check_curves(precoders: Any, regularizations: list[float]) -> list[tuple[str | None, Any]]:
    """One curve, a list of them, or a dict by label, as labelled entries.

    A name that lists values, or meets several `regularizations`, becomes a curve for each.
    """
    entries: list[tuple[Any, Any]]
    if isinstance(precoders, Mapping):
        entries = [(_label(label), curve) for label, curve in precoders.items()]
    else:
        listed = precoders if isinstance(precoders, list | tuple) else [precoders]
        entries = [(None, curve) for curve in listed]
    if not entries:
        raise ValueError('there is nothing to sweep; pass a precoder such as "fse"')
    for _, curve in entries:
        if isinstance(curve, type) or not (isinstance(curve, str) or callable(curve)):
            raise TypeError(
                f'expected a name such as "fse", a layer such as vp.FSEPrecoder(), or a model, '
                f"got {curve!r}"
            )
    curves: list[tuple[str | None, Any]] = []
    for label, curve in entries:
        if isinstance(curve, str):
            for text, own in expand(curve, regularizations):
                name = _label(text) if label is None else ", ".join([label, *own])
                curves.append((name, Spec.parse(text)))
        elif len(regularizations) > 1:
            raise ValueError(
                "a list for regularization reaches only precoders given by name, not a "
                f"{type(curve).__name__}; build one layer for each value"
            )
        else:
            curves.append((label, curve))
    check_unique([label for label, _ in curves if label is not None])
    return curves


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


def _label(label: Any) -> str:
    if not (isinstance(label, str) and label.strip() and label.isprintable()):
        raise ValueError(f"a curve's name must be one line of text, got {label!r}")
    return label.strip()
