"""The checked arguments of a sweep. Checking needs no TensorFlow."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from vp_sionna.environment import configured_precision
from vp_sionna.spec import checks, options
from vp_sionna.spec.link import MAX_GRID_POINTS, SETTINGS, Link
from vp_sionna.spec.measures import OPTIONAL, asked_as, check_measures, declared
from vp_sionna.spec.names import Spec, expand, has_own_regularization
from vp_sionna.sweeping.pools.main_guard import end_worker_in_unguarded_script

MAX_POINTS = 1000
MAX_BATCH_SIZE = 2**24


@dataclasses.dataclass(kw_only=True)
class Request:
    """The arguments of `vp.sweep`, and the `curves`, `decibels` and `links` that they stand for."""

    precoders: Any
    snr_db: Any
    ebno_db: Any
    link: dict[str, Any]
    regularization: Any
    precision: str | None
    estimator: str | None
    sampling: str
    rate: bool
    measure: Any
    rel_error: float
    max_vectors: int
    seed: int
    batch_size: int | None
    mode: str | None
    workers: int | None

    def __post_init__(self) -> None:
        if self.workers is not None:
            end_worker_in_unguarded_script()
        self.axis, self.decibels = _check_axis(self.snr_db, self.ebno_db)
        self._regularizations = []
        if self.regularization is not None:
            self._regularizations = checks.swept_values(
                "regularization", self.regularization, options.check
            )
        self.curves = check_curves(self.precoders, self._regularizations)
        if unknown := self.link.keys() - SETTINGS.keys():
            raise TypeError(
                f"sweep() got an unexpected keyword argument {min(unknown)!r}; the settings of a "
                f"link are {', '.join(SETTINGS)}"
            )
        self.settings = {
            name: x
            for name, x in self.link.items()
            if x is not None and not (x is False is getattr(Link, name))
        }
        self.measures = check_measures(self.measure, self.rate)
        self.sionna_precision = configured_precision()
        self.links = Link.grid(self.settings)
        if math.prod(self._sizes) > MAX_GRID_POINTS:
            raise ValueError(
                f"the grid has {self._grid}, past the limit of {MAX_GRID_POINTS}; list fewer "
                "values, or split it over several sweeps"
            )
        options.check("precision", self.precision)
        self.rel_error = checks.number("rel_error", self.rel_error, 0, 1)
        self.max_vectors = checks.integer("max_vectors", self.max_vectors, 1, 10**13)
        self.seed = checks.integer("seed", self.seed, 0, 2**32 - 1)
        if self.batch_size is not None:
            self.batch_size = checks.integer("batch_size", self.batch_size, 1, MAX_BATCH_SIZE)
        checks.choice("estimator", self.estimator, ("analytic", "count", None))
        checks.choice("mode", self.mode, ("xla", "graph", "eager", None))
        checks.choice("sampling", self.sampling, ("plain", "importance"))
        self._check_combination()

    def _check_combination(self) -> None:
        if self.sampling == "importance" and (obstacle := self.importance_obstacle):
            raise ValueError(
                "importance sampling weighs the exact error probabilities of i.i.d. Rayleigh "
                f"channels with at most a Gaussian CSI error, so it cannot serve {obstacle}; use "
                'sampling="plain"'
            )
        if self.measures and self._has_models:
            raise ValueError(
                f"measuring {asked_as(self.measures[0])} needs more than the decided bits that a "
                "model returns; sweep its precoder instead"
            )
        sweeps_constellation = len({link.num_bits_per_symbol for link in self.links}) > 1
        for link, (label, spec) in itertools.product(self.links, self._specs):
            spec.check_link(link.num_users, link.block_length)
            if "num_bits_per_symbol" in spec.options and sweeps_constellation:
                raise ValueError(
                    f"{label!r} fixes num_bits_per_symbol, which is swept; leave one of them out"
                )

    @property
    def importance_obstacle(self) -> str | None:
        """What keeps this sweep from importance sampling, if anything does."""
        obstacles = [x for link in self.links for x in link.changed() if not SETTINGS[x].keeps_iid]
        if self.estimator == "count":
            obstacles.append('estimator="count"')
        obstacles += [
            f"the {name}, which needs plain draws"
            for name, measure in declared(self.measures).items()
            if not measure.is_cost
        ]
        if self._has_models:
            obstacles.append("a model, which makes its own draws")
        return next(iter(obstacles), None)

    def shared_options(self, link: Link) -> dict[str, Any]:
        """Return what the caller gave for all precoders that are given by name."""
        shared: dict[str, Any] = {} if self.precision is None else {"precision": self.precision}
        if len(self._regularizations) == 1:
            shared["regularization"] = self._regularizations[0]
        if "num_bits_per_symbol" in self.settings:
            shared["num_bits_per_symbol"] = link.num_bits_per_symbol
        return shared

    @property
    def method_columns(self) -> dict[str, str]:
        """How the precoders are measured."""
        columns = {f"with_{asked_as(x)}": "yes" if x in self.measures else "no" for x in OPTIONAL}
        return columns | {"estimator": self.estimator or "analytic", "sampling": self.sampling}

    def known_columns(self) -> list[dict[str, Any]]:
        """Return the columns of each precoder given by name, as far as they need no layer."""
        known = []
        for link, (label, spec) in itertools.product(self.links, self._specs):
            values = spec.values(self.shared_options(link))
            own = dataclasses.replace(link, num_bits_per_symbol=values["num_bits_per_symbol"])
            columns = own.columns | self.method_columns | {"precoder": label}
            if spec.name != "zf":
                columns["regularization"] = values["regularization"]
            if link.spatial_corr is None and link.csi is None:
                columns["channel"] = link.channel_name()
            known.append(columns)
        return known

    def __str__(self) -> str:
        """Describe the size of the grid."""
        return f"Grid: {self._grid}, each of up to {self.max_vectors:,} vectors"

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return len(self.links), len(self.curves), len(self.decibels)

    @property
    def _grid(self) -> str:
        links, curves, snrs = self._sizes
        return f"{links} links x {curves} curves x {snrs} SNRs = {links * curves * snrs} points"

    @property
    def _specs(self) -> list[tuple[str | None, Spec]]:
        return [(label, curve) for label, curve in self.curves if isinstance(curve, Spec)]

    @property
    def _has_models(self) -> bool:
        return not all(
            isinstance(c, Spec) or hasattr(c, "num_largest_pivots") for _, c in self.curves
        )


def check_curves(precoders: Any, regularizations: list[float]) -> list[tuple[str | None, Any]]:
    """Return one curve, a list of them, or a dict by label, as labelled entries.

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
    if regularizations and all(
        isinstance(x, str) and has_own_regularization(x) for _, x in entries
    ):
        warnings.warn("regularization has no effect, as each precoder has its own", stacklevel=5)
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


def _check_axis(snr_db: Any, ebno_db: Any) -> tuple[str, list[float]]:
    """Return the name of the swept axis, and its distinct values."""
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
