"""Rows as the curves of a plot or a report, with names that say just what sets each apart."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vp_sionna.results.row import Row
from vp_sionna.results.settings import (
    AXES,
    LINK_COLUMNS,
    MEASURE_COLUMNS,
    MODEL_CHANNEL,
    apart_from,
    swept_columns,
)
from vp_sionna.results.users import check_users, user_value
from vp_sionna.spec.link import BY_COLUMN
from vp_sionna.spec.options import SYMBOLS
from vp_sionna.spec.qam import constellation_name

Traits = dict[str, Any]
_OF_THE_LINK = [*LINK_COLUMNS, "channel"]
# The words for a value, and for none.
_WORDS = {
    **{column: setting.words for column, setting in BY_COLUMN.items()},
    "snr_db": ("SNR {} dB", "no SNR"),
    "ebno_db": ("Eb/N0 {} dB", "no Eb/N0"),
    "sampling": ("{} sampling", ""),
    "precision": ("{} precision", ""),
    **dict.fromkeys(("precoder", "channel", "definition", "source"), ("{}", "")),
}
# Left alone, the second of each pair takes the value of the first.
_FOLLOWERS = {"users": "antennas", "antennas": "users", "num_candidates": "num_survivors"}


class Series(NamedTuple):
    """Rows that differ in one setting, in its order."""

    label: str
    """The precoder's name."""
    rows: list[Row]
    places: np.ndarray
    """The values of that setting. A single row that lacks the setting has NaN."""
    setting: str = ""
    """The words for what else sets this series apart."""
    shows_label: bool = True
    """This is False where all series have the same label."""
    user: int | str | None = None
    """The user whose values it gives, or "worst"."""

    @property
    def name(self) -> str:
        if self.shows_label:
            return joined(self.label, self.setting)
        return self.setting or self.label

    def column(self, name: str) -> np.ndarray:
        if self.user is None:
            return np.array([getattr(row, name) for row in self.rows], float)
        return np.array([user_value(row, name, self.user) for row in self.rows], float)


def joined(*words: str) -> str:
    return ", ".join(filter(None, words))


def by_user(curves: list[Series], user: Any, metric: str) -> list[Series]:
    """Return the curves of one `user`, of "all" or of the "worst"; for None, those of the users'
    mean.
    """
    if user is None:
        return curves
    check_users([row for curve in curves for row in curve.rows], user, metric)
    own = []
    for curve in curves:
        for x in range(max(row.users for row in curve.rows)) if user == "all" else [user]:
            words = "worst user" if x == "worst" else f"user {x}"
            own.append(curve._replace(setting=joined(curve.setting, words), user=x))
    return own


class _Entry(NamedTuple):
    row: Row
    source: str
    place: Any
    traits: dict[str, Any]
    """All that the rows of one series share."""


def swept_axis(rows: list[Row]) -> str:
    """Return the axis, SNR or Eb/N0, that all rows have. Of two, return the one that was swept."""

    def rank(axis: str) -> tuple[int, int]:
        missing = sum(getattr(row, axis) is None for row in rows)
        return missing, sum(row.axis != axis for row in rows)

    return min(AXES, key=rank)


def axis_to_plot(rows: list[Row]) -> str:
    """Return the swept axis, or where that has a single value, a link setting that has several."""
    axis = swept_axis(rows)
    if len({getattr(row, axis) for row in rows}) > 1:
        return axis
    swept = swept_columns(map(vars, rows))
    return swept[0] if swept else axis


def split(rows: list[Row], x: str, files: Sequence[str] = ()) -> tuple[list[Series], str]:
    """Return the series over the trait `x`, and in words what their names leave out.

    `files` has each row's file, if they come from several.
    """
    sources = files or [f"seed {row.seed}" for row in rows]
    entries = [_entry(row, source, x) for row, source in zip(rows, sources, strict=True)]
    _tie_precisions(entries)
    _tie_follower(entries, x)
    groups = _grouped(entries, lambda entry: _identity(entry, x))
    for tell_apart in (lambda entry: entry.source), (lambda entry: entry.row.precoder):
        groups = [part for group in groups for part in _without_repeats(group, tell_apart)]
    described = [group[0].traits | {"precoder": _label(group, x)} for group in groups]
    settings, shows_label, shared = _distinctions(described, are_from_files=bool(files))
    names = [(traits["precoder"], setting) for traits, setting in zip(described, settings)]
    series = []
    for (label, setting), group in zip(names, groups):
        places = np.array([entry.place for entry in group], float)
        if group[0].place is None and (x in LINK_COLUMNS or names.count((label, setting)) > 1):
            setting = joined(setting, _in_words({x: None}))
        order = np.argsort(places)
        own = [group[index].row for index in order]
        series.append(Series(label, own, places[order], setting, shows_label))
    return series, shared


def capacity_bounds(curves: list[Series], x: str) -> list[Series]:
    """Return the rows with a capacity, as one series per link.

    At each place, that with most draws.
    """
    unrelated = {x, "block_length", "zeta_db", "csi_correlation", "feedback_bits"}
    if x != "ebno_db":
        unrelated.add("bits_per_symbol")
    names = [name for name in [*_OF_THE_LINK, *AXES] if name not in unrelated]
    links: dict[tuple, dict[float, Row]] = {}
    for curve in curves:
        entries = [_entry(row, "", x) for row in curve.rows if row.capacity is not None]
        _tie_follower(entries, x)
        for row, _, place, traits in (entry for entry in entries if entry.place is not None):
            best = links.setdefault(tuple(map(traits.get, names)), {})
            best[place] = max(best.get(place, row), row, key=lambda row: row.draws)
    described = [dict(zip(names, link)) for link in links]
    shown = _differing(described, names)
    labels = [_in_words({name: own[name] for name in shown}) for own in described]
    return [
        Series(label, [best[place] for place in sorted(best)], np.sort([*best]))
        for label, best in zip(labels, links.values())
    ]


def _entry(row: Row, source: str, x: str) -> _Entry:
    traits = row.traits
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
    traits = {name: value for name, value in traits.items() if name not in MEASURE_COLUMNS}
    kind, digest = row.defined.kind, row.defined.digest
    traits["definition"] = kind if _is_option(x) else apart_from([x], kind + digest)
    traits["channel"] = apart_from([x], row.channel)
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


def _tie_precisions(entries: list[_Entry]) -> None:
    """A curve's deepest points may take double. Only rival runs of a point differ by precision."""
    for named in _grouped(entries, lambda entry: entry.row.precoder):
        points = {(entry.row.key, entry.row.precision) for entry in named}
        has_rivals = len(points) > len({key for key, _ in points})
        for run in _grouped(named, lambda entry: entry.source) if has_rivals else [named]:
            lowest = max(entry.row.precision for entry in run)  # "single" sorts last.
            for entry in run:
                entry.traits["precision"] = lowest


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
    """Return the precoder's name, less the option that the curve runs over."""
    first, options = group[0], [x]
    if not _is_option(x) or first.place is None:
        return first.row.precoder
    if x in _FOLLOWERS and first.traits.get(_FOLLOWERS[x]) == SYMBOLS[x]:
        options.append(_FOLLOWERS[x])
    return common_label([entry.row.precoder for entry in group], options)


def common_label(labels: list[str], options: list[str]) -> str:
    """Return one label for those of a curve that runs over `options`.

    >>> common_label(["fse:T=3,p=1", "fse:T=5,p=1"], ["num_candidates"])
    'fse:p=1'
    """
    for option in options:
        keys = f"{re.escape(option)}|{SYMBOLS.get(option, option)}"
        setting = re.compile(rf"(?<=[:,\s])(?:{keys})\s*=[^,]*,?", re.IGNORECASE)
        labels = [setting.sub("", label).rstrip(":, ") for label in labels]
    if len({label.partition(":")[0] for label in labels}) == 1:
        return max(labels, key=len)
    return f"{labels[0]} to {labels[-1]}"


def _distinctions(curves: list[Traits], are_from_files: bool) -> tuple[list[str], bool, str]:
    """Return what sets each curve apart, whether the labels differ, and what all curves share."""
    namesakes: dict[str, list[Traits]] = {}
    for traits in curves:
        namesakes.setdefault(traits["precoder"], []).append(traits)
    has_repeats = len(namesakes) < len(curves)
    has_one_label = has_repeats and len(namesakes) == 1
    # Within one file, distinct labels are the user's own way to tell curves apart.
    of_link = _differing_links(curves) if are_from_files or has_repeats else []
    of_axes = _differing(curves, AXES)
    names = []
    for traits in curves:
        own = namesakes[traits["precoder"]]
        shown = of_axes.copy()
        shown += _differing(own, _OF_THE_LINK) if traits["channel"] == MODEL_CHANNEL else of_link
        # A digest follows the link, so it is named only where nothing else tells curves apart.
        alike = [other for other in own if all(other.get(n) == traits.get(n) for n in shown)]
        rest = [name for name in traits if name not in _OF_THE_LINK]
        shown += _differing(alike, rest) + [n for n in _differing(own, rest) if n != "definition"]
        names.append(_in_words({name: traits[name] for name in shown if name in traits}))
    shared = {x: curves[0][x] for x in AXES if x not in of_axes and x in curves[0]}
    return names, not has_one_label, _in_words(shared)


def _differing(curves: list[Traits], names: Iterable[str]) -> list[str]:
    return [name for name in names if len({traits.get(name) for traits in curves}) > 1]


def _differing_links(curves: list[Traits]) -> list[str]:
    """Return the link settings in which precoders differ. A K-factor implies Rician fading."""
    precoders = [
        traits | {"channel": apart_from(["k_factor_db"], traits["channel"])}
        for traits in curves
        if traits["channel"] != MODEL_CHANNEL
    ]
    return _differing(precoders, _OF_THE_LINK)


def _in_words(traits: Traits) -> str:
    """
    >>> _in_words({"precoder": "fse", "users": 4, "antennas": 6, "zeta_db": None})
    'fse, 4x6, perfect CSI'
    """
    words = {name: _words(name, value) for name, value in traits.items()}
    if all(isinstance(traits.get(name), int) for name in ("users", "antennas")):
        words |= {"users": "", "antennas": f"{traits['users']}x{traits['antennas']}"}
    return ", ".join(dict.fromkeys(filter(None, words.values())))


def _words(name: str, value: Any) -> str:
    if name == "bits_per_symbol":
        return "QAM per user" if value is None else constellation_name(value)
    as_equation = SYMBOLS.get(name, name) + "={}"
    words, without = _WORDS.get(name, (as_equation, as_equation))
    text = f"{value:g}" if isinstance(value, float) else str(value)
    words = words.removesuffix("s") if value == 1 else words
    return (without if value is None else words).format(text)
