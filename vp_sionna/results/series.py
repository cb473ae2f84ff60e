"""Rows as the curves of a plot or a report."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vp_sionna.results.conflicts import swept_columns
from vp_sionna.results.definitions import SHAPE_COLUMNS, for_any_shape, without_options
from vp_sionna.results.names import common_label, distinct_names
from vp_sionna.results.row import Row
from vp_sionna.results.settings import AXES, LINK_COLUMNS
from vp_sionna.results.traits import SYMBOLS, in_words, traits_of

# Left alone, the second of each pair takes the value of the first.
_FOLLOWERS = {"users": "antennas", "antennas": "users", "num_candidates": "num_survivors"}


class Series(NamedTuple):
    """Rows that differ in one setting, in its order."""

    name: str
    rows: list[Row]
    places: np.ndarray
    """That setting's values; NaN for a single row that lacks it."""

    def column(self, name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in self.rows], float)


class _Entry(NamedTuple):
    row: Row
    source: str
    place: Any
    traits: dict[str, Any]
    """All that the rows of one series share."""


def swept_axis(rows: list[Row]) -> str:
    """Of SNR and Eb/N0, one that all rows have, and of those the one that was swept."""

    def rank(axis: str) -> tuple[int, int]:
        missing = sum(getattr(row, axis) is None for row in rows)
        return missing, sum(row.axis != axis for row in rows)

    return min(AXES, key=rank)


def axis_to_plot(rows: list[Row]) -> str:
    """The swept axis, or where that has a single value, a link setting that has several."""
    axis = swept_axis(rows)
    if len({getattr(row, axis) for row in rows}) > 1:
        return axis
    swept = swept_columns(map(vars, rows))
    return swept[0] if swept else axis


def split(rows: list[Row], x: str, files: Sequence[str] = ()) -> tuple[list[Series], str]:
    """The series over the trait `x`, and in words what their names leave out.

    `files` has each row's file, if they come from several.
    """
    sources = files or [f"seed {row.seed}" for row in rows]
    entries = [_entry(row, source, x) for row, source in zip(rows, sources, strict=True)]
    _tie_follower(entries, x)
    groups = _grouped(entries, lambda entry: _identity(entry, x))
    for tell_apart in (lambda entry: entry.source), (lambda entry: entry.row.precoder):
        groups = [part for group in groups for part in _without_repeats(group, tell_apart)]
    described = [group[0].traits | {"precoder": _label(group, x)} for group in groups]
    names, shared = distinct_names(described, are_from_files=bool(files))
    series = []
    for name, group in zip(names, groups):
        places = np.array([entry.place for entry in group], float)
        if group[0].place is None and (x in LINK_COLUMNS or names.count(name) > 1):
            name += f", {in_words({x: None})}"
        order = np.argsort(places)
        series.append(Series(name, [group[index].row for index in order], places[order]))
    return series, shared


def _entry(row: Row, source: str, x: str) -> _Entry:
    traits = traits_of(row)
    place = traits.pop(x, None)
    if isinstance(place, str):
        raise ValueError(f"{x} is {place!r}, which is no number to plot over; use another setting")
    if place is None and x in AXES:
        raise ValueError(
            f"the plot or table runs over {x}, which {row.precoder!r} lacks; sweep all curves over "
            "one axis, or give the model the attribute bits_per_vector to convert by"
        )
    for axis in AXES:
        if x in AXES or axis != swept_axis([row]):
            traits.pop(axis, None)
    del traits["with_rate"]
    traits["definition"] = without_options(row.definition)
    if x in SHAPE_COLUMNS:
        traits["channel"] = for_any_shape(row.channel)
    if x in SHAPE_COLUMNS or _is_option(x):
        traits["definition"] = for_any_shape(traits["definition"])
    if x == "k_factor_db":
        traits["channel"] = traits["channel"].replace("rayleigh", "rician")
    return _Entry(row, source, place, traits)


def _is_option(x: str) -> bool:
    return x not in (*AXES, *LINK_COLUMNS)


def _identity(entry: _Entry, x: str) -> frozenset:
    """Curves over an option have another name at each of its values."""
    joins_names = _is_option(x) and entry.place is not None
    traits = entry.traits | {"precoder": None} if joins_names else entry.traits
    return frozenset([*traits.items(), entry.place is None])


def _grouped(entries: Iterable[_Entry], key: Callable[[_Entry], Any]) -> list[list[_Entry]]:
    groups: dict[Any, list[_Entry]] = {}
    for entry in entries:
        groups.setdefault(key(entry), []).append(entry)
    return list(groups.values())


def _tie_follower(entries: list[_Entry], x: str) -> None:
    """Square links make one curve over the users, although their antennas differ too."""
    follower = _FOLLOWERS.get(x, "")
    having = [entry for entry in entries if entry.traits.get(follower) is not None]
    if len({entry.traits[follower] for entry in having}) < 2:
        return

    def others(entry: _Entry) -> tuple:
        return entry.source, _identity(entry._replace(traits=entry.traits | {follower: None}), x)

    for group in _grouped(having, others):
        if all(entry.traits[follower] == entry.place for entry in group):
            for entry in group:
                entry.traits[follower] = SYMBOLS.get(x, "as many")


def _without_repeats(group: list[_Entry], tell_apart: Callable) -> list[list[_Entry]]:
    """Runs that cover other places join into one curve, and those that overlap stay apart."""
    if len({entry.place for entry in group}) == len(group):
        return [group]
    marked = [entry._replace(traits=entry.traits | {"source": entry.source}) for entry in group]
    return _grouped(marked, tell_apart)


def _label(group: list[_Entry], x: str) -> str:
    """The precoder's name, less the option that the curve runs over."""
    first, options = group[0], [x]
    if not _is_option(x) or first.place is None:
        return first.row.precoder
    if x in _FOLLOWERS and first.traits.get(_FOLLOWERS[x]) == SYMBOLS[x]:
        options.append(_FOLLOWERS[x])
    return common_label([entry.row.precoder for entry in group], options)
