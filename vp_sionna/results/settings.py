"""What a point of a sweep is, how points are chosen by that, and which may share a file."""

import dataclasses
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from vp_sionna.results.intervals import StopRule
from vp_sionna.spec import checks
from vp_sionna.spec.link import BY_COLUMN, SETTINGS
from vp_sionna.spec.measures import OPTIONAL, asked_as, how_to_ask
from vp_sionna.spec.names import Definition, as_text, as_value, is_incomparable, without_digests
from vp_sionna.spec.options import OPTIONS, SYMBOLS

MODEL_CHANNEL = "model"
AXES = ("snr_db", "ebno_db")
LINK_COLUMNS = list(BY_COLUMN)
MEASURE_COLUMNS = [f"with_{asked_as(name)}" for name in OPTIONAL]
# A file's precoders share the channel, and each link setting that is not swept. All rows of one
# name share these too, but for the precision, which follows the point.
_CURVE_COLUMNS = ["regularization", "precision", "estimator", "definition", "sampling"]
_CURVE_COLUMNS += MEASURE_COLUMNS
_TRAITS = ["precoder", *AXES, *LINK_COLUMNS, "channel", *_CURVE_COLUMNS]
# The keywords of `vp.sweep`, its flags and the paper's letters serve as names too.
_ALIASES = {
    **{name: x.column for name, x in SETTINGS.items() if x.column not in ("", name)},
    **{axis.removesuffix("_db"): axis for axis in AXES},
    **{symbol.lower(): name for name, symbol in SYMBOLS.items()},
}
_CAUSES = {
    **dict.fromkeys(LINK_COLUMNS, " (to keep both in one file, sweep a list of values)"),
    **{
        f"with_{asked_as(x)}": f"; give {how_to_ask(x)} to both runs or to neither"
        for x in OPTIONAL
    },
    "precision": " (a high SNR takes double by itself, as rounding may make a false floor there)",
    "channel": " (the channels have changed, or the function spatial_corr or csi has)",
    "definition": " (its options, code or weights have changed. A model also needs its saved "
    "batch_size and mode, and no random constants: give a RandomInterleaver or Scrambler its seed)",
}
_OLD_RECEIVER = (
    "was saved with receivers that do not know the CSI error (to go on with those, give the model "
    "knows_csi_error=False)"
)
_CONSTELLATION = re.compile(r" num_bits_per_symbol=\d+(?= |$)")

Columns = Mapping[str, Any]


def with_columns(columns: Mapping[str, tuple[Any, Any]]) -> Any:
    """Return a base class whose fields are `columns`, each with its type and its default."""
    fields = [(name, kind, dataclasses.field(default=x)) for name, (kind, x) in columns.items()]
    return dataclasses.make_dataclass("Columns", fields, frozen=True, kw_only=True)


_Declared: Any = with_columns(
    {x.column: (int | None if x.kind == "int" else float | None, None) for x in BY_COLUMN.values()}
    | dict.fromkeys(MEASURE_COLUMNS, (str, "no"))
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Place:
    """The first fields."""

    precoder: str
    snr_db: float | None
    ebno_db: float | None
    interval_covers: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class PointSettings(_Declared, _Place):
    """All that a row records besides its sums; `Row` explains the columns.

    The link's columns come from `Link`, and an unused one is None. A column that format 1 lacks
    has a default, which that format's rows take.
    """

    channel: str
    regularization: float | None = None
    precision: str
    estimator: str
    definition: str
    seed: str
    rel_error: float
    max_vectors: int
    batch_size: int
    mode: str
    axis: str = "snr_db"
    sampling: str = "plain"
    proposal: str = ""
    floor_weight: float = 0.0
    replay: str = ""

    @property
    def method(self) -> str:
        """How the BER follows from the sums: "count", "analytic" or "weighted"."""
        return "weighted" if self.sampling == "importance" else self.estimator

    @property
    def stop_rule(self) -> StopRule:
        return StopRule(self.method, self.rel_error, self.max_vectors, self.floor_weight)

    @property
    def measures(self) -> list[str]:
        """The optional ones that were asked for."""
        return [name for name in OPTIONAL if getattr(self, f"with_{asked_as(name)}") == "yes"]

    @property
    def defined(self) -> Definition:
        """The class, options and digest as data."""
        return Definition.read(self.definition)

    @property
    def traits(self) -> dict[str, Any]:
        """The precoder's options, and the columns that say what was run."""
        options = {name: x for name, x in self.defined.options.items() if name not in _ALIASES}
        return options | {name: getattr(self, name) for name in _TRAITS}

    @property
    def link(self) -> tuple[float, ...]:
        return link_of(vars(self))

    @property
    def curve_key(self) -> tuple[str, tuple[float, ...]]:
        """The curve's name and the link."""
        return self.precoder, self.link

    @property
    def key(self) -> tuple[str, float, tuple[float, ...]]:
        """The curve's name, the place on it in dB, and the link."""
        decibels = self.ebno_db if self.snr_db is None else self.snr_db
        return self.precoder, round(decibels or 0.0, 9), self.link


Point = TypeVar("Point", bound=PointSettings)


def link_of(columns: Columns) -> tuple[float, ...]:
    """Return the link settings, in a form that sorts."""
    return tuple(-math.inf if columns[name] is None else columns[name] for name in LINK_COLUMNS)


def apart_from(names: Collection[str], text: str) -> str:
    """Return a definition or a channel's name, without what follows from the settings of these
    `names`.

    >>> apart_from(["users"], "Own num_bits_per_symbol=4 ordering=sorted 0123456789abcdef@1.0")
    'Own ordering=sorted'
    """
    if "k_factor_db" in names:
        text = re.sub("^rayleigh", "rician", re.sub("^correlated", "rician correlated", text))
    if any(name in BY_COLUMN and BY_COLUMN[name].sets_shapes for name in names):
        text = without_digests(_CONSTELLATION.sub("", text))
    return text


def trait_name(given: Any, rows: Sequence[PointSettings]) -> str:
    """Return the trait of `rows` that a user means.

    >>> trait_name("num-users", []), trait_name("T", [])
    ('users', 'num_candidates')
    """
    known = {*_TRAITS, *OPTIONS}.union(*(row.defined.options for row in rows))
    name = str(given).replace("-", "_")
    name = name if name in known and name not in _ALIASES else _ALIASES.get(name.lower(), name)
    if name not in known:
        listed = ", ".join(["precoder", *AXES, *LINK_COLUMNS, *SYMBOLS.values()])
        raise ValueError(f"there is no setting {given!r}; use {listed} or a precoder's option")
    return name


def select(rows: list[Point], wanted: Columns) -> list[Point]:
    """Return the rows that have each `wanted` value, or one of a list of them."""
    for given, values in wanted.items():
        name, listed = trait_name(given, rows), list(values) if checks.is_list(values) else [values]
        own = [row.traits.get(name) for row in rows]
        present = list(dict.fromkeys(own))
        for value in listed or [values]:
            if not any(_matches(name, candidate, value) for candidate in present):
                raise ValueError(
                    f"no point has {given} = {as_text(value)}; choose from "
                    + ", ".join(map(as_text, present))
                )
        rows = [
            row for row, x in zip(rows, own) if any(_matches(name, x, value) for value in listed)
        ]
    return rows


def _matches(name: str, own: Any, wanted: Any) -> bool:
    if isinstance(wanted, str) and not isinstance(own, str):
        wanted = as_value(wanted)
    if name in BY_COLUMN and wanted == BY_COLUMN[name].absent:
        wanted = None
    if any(value is None or isinstance(value, str) for value in (own, wanted)):
        return own == wanted
    return math.isclose(own, wanted, rel_tol=1e-6, abs_tol=1e-9)


def first_conflict(old: Iterable[PointSettings], new: Iterable[Columns]) -> str | None:
    """Name a setting in which `new` points disagree with the `old`. They may lack curve columns.

    A link setting may differ where either side has swept it. Digests that cannot be compared are
    left to the replay.
    """
    saved, asked = (
        {(x["precoder"], link_of(x), x.get("snr_db"), x.get("ebno_db")): x for x in side}
        for side in (map(vars, old), new)
    )
    swept = {*swept_columns(saved.values()), *swept_columns(asked.values())}
    namesakes = {key[:size]: columns for key, columns in saved.items() for size in (1, 2)}
    any_precoder = next((other for other in saved.values() if not _is_model(other)), None)
    for key, columns in asked.items():
        names = [*LINK_COLUMNS, "channel"]
        if other := saved.get(key) or namesakes.get(key[:2]) or namesakes.get(key[:1]):
            names += [name for name in _CURVE_COLUMNS if name != "precision" or key in saved]
        elif not _is_model(columns):
            other = any_precoder
        if other is None:
            continue
        free = set() if _is_model(columns) or _is_model(other) else swept
        differing = [name for name in LINK_COLUMNS if columns[name] != other[name]]
        for name in names:
            was, now = other[name], columns.get(name, other[name])
            if differing and isinstance(was, str):
                was, now = apart_from(differing, was), apart_from(differing, now)
            if name in ("definition", "channel") and is_incomparable(was, now):
                continue
            if was != now and name not in free:
                cause = "" if _is_model(other) and name in LINK_COLUMNS else _CAUSES.get(name, "")
                if name == "definition" and was == now.replace(" knows_csi_error=True", ""):
                    return f"{other['precoder']!r} {_OLD_RECEIVER}"
                if isinstance(was, str) and without_digests(was) == without_digests(now):
                    return f"{other['precoder']!r} has another digest in its {name}{cause}"
                return f"{other['precoder']!r} has {name} = {was}, not {now}{cause}"
    return None


def swept_columns(points: Iterable[Columns]) -> list[str]:
    """Return the link settings in which the precoders among `points` differ."""
    precoders = [columns for columns in points if not _is_model(columns)]
    return [name for name in LINK_COLUMNS if len({columns[name] for columns in precoders}) > 1]


def _is_model(columns: Columns) -> bool:
    return columns.get("channel") == MODEL_CHANNEL
