"""Which points may share a results file."""

from collections.abc import Iterable, Mapping
from typing import Any

from vp_sionna.results.definitions import SHAPE_COLUMNS, for_any_shape
from vp_sionna.results.settings import (
    CURVE_COLUMNS,
    FILE_COLUMNS,
    LINK_COLUMNS,
    MODEL_CHANNEL,
    Settings,
    link_of,
)

Columns = Mapping[str, Any]

_CAUSES = {
    **dict.fromkeys(LINK_COLUMNS, " (to keep both in one file, sweep a list of values)"),
    "channel": " (the channels have changed)",
    "with_rate": " (give --rate to both runs or to neither)",
    "definition": " (its options, code or weights have changed; a model must also be built with "
    "the same random constants, so give a RandomInterleaver or Scrambler its seed)",
}


def first_conflict(old: Iterable[Settings], new: Iterable[Columns]) -> str | None:
    """Name a setting in which `new` points disagree with the `old`. They may lack curve columns.

    A link setting may differ where either side has swept it.
    """
    saved, asked = (
        {(columns["precoder"], link_of(columns)): columns for columns in side}
        for side in (map(vars, old), new)
    )
    swept = {*swept_columns(saved.values()), *swept_columns(asked.values())}
    by_name = {name: columns for (name, _), columns in saved.items()}
    any_precoder = next((other for other in saved.values() if not _is_model(other)), None)
    for key, columns in asked.items():
        names = LINK_COLUMNS + FILE_COLUMNS
        if other := saved.get(key) or by_name.get(key[0]):
            names += CURVE_COLUMNS
        elif not _is_model(columns):
            other = any_precoder
        if other is None:
            continue
        free = set() if _is_model(columns) or _is_model(other) else swept
        has_other_shape = any(columns[name] != other[name] for name in SHAPE_COLUMNS)
        for name in names:
            was, now = other[name], columns.get(name, other[name])
            if has_other_shape and isinstance(was, str):
                was, now = for_any_shape(was), for_any_shape(now)
            if was != now and name not in free:
                cause = "" if _is_model(other) and name in LINK_COLUMNS else _CAUSES.get(name, "")
                return f"{other['precoder']!r} has {name} = {was}, not {now}{cause}"
    return None


def swept_columns(points: Iterable[Columns]) -> list[str]:
    """The link settings in which the precoders among `points` differ."""
    precoders = [columns for columns in points if not _is_model(columns)]
    return [name for name in LINK_COLUMNS if len({columns[name] for columns in precoders}) > 1]


def _is_model(columns: Columns) -> bool:
    return columns.get("channel") == MODEL_CHANNEL
