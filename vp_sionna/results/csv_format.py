"""Rows to CSV text and back."""

import csv
import dataclasses
import io
import math
import re
import typing
from pathlib import Path
from typing import Any

import numpy as np

from vp_sionna.results import spreadsheet
from vp_sionna.results.row import ENDS, FORMATS, NEWEST_FORMAT, Row, format_holding, used_columns
from vp_sionna.results.settings import AXES, MODEL_CHANNEL, swept_columns
from vp_sionna.spec.measures import declared

_FIELDS = {field.name: field for field in dataclasses.fields(Row)}
# A spreadsheet would run these labels as formulas, or turn them into numbers or dates.
_NEEDS_APOSTROPHE = re.compile(r"[-=+@'.\d]")
_MISSING = ("", "nan", "na", "n/a", "#n/a")


def to_text(rows: list[Row]) -> str:
    """Return the file's text, in the first format that holds `rows`. Floats read back exactly."""
    used = set().union(*map(used_columns, rows))
    version = max(format_holding(used), 2 if swept_columns(map(vars, rows)) else 1)
    added = [name for name in _FIELDS if name in used and name not in FORMATS[2]]
    columns = FORMATS.get(version) or [*FORMATS[2][:-1], *added, "added_columns", "format_version"]
    of_the_file = {"added_columns": " ".join(added), "format_version": version}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        cells = vars(row) | of_the_file
        if _NEEDS_APOSTROPHE.match(row.precoder):
            cells["precoder"] = f"'{row.precoder}"
        writer.writerow(_cell(cells[name]) for name in columns)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, tuple):
        return "|".join(repr(x).removesuffix(".0") for x in value)
    return "" if value != value else value


def read_rows(path: Path) -> list[Row]:
    """Return the rows of a results file, as written here or as saved again by a spreadsheet."""
    try:
        records = spreadsheet.read_records(spreadsheet.decode(path.read_bytes()), "ber_high")
        # A rate is at most 1, so a comma in one can only be the decimal mark.
        has_commas = any("," in cells["ber_high"] for _, cells in records)
        rows: dict[tuple, Row] = {}
        for line, cells in records:
            row = _parse_row(line, cells, "," if has_commas else ".")
            if rows.setdefault(row.key, row) is not row:
                raise ValueError(
                    f"line {line} repeats {row.precoder!r} at {row.key[1]:g} dB; delete one, or "
                    "pool separate files with vp-sionna merge"
                )
    except ValueError as error:
        raise ValueError(f"cannot read {path} as results: {error}") from None
    return list(rows.values())


def _parse_row(line: int, cells: dict[str, str], decimal_mark: str) -> Row:
    def value(name: str) -> Any:
        if name not in cells:
            raise ValueError(f"the column {name!r} is missing; keep all columns")
        try:
            return _parse_cell(name, cells[name], decimal_mark)
        except ValueError:
            raise ValueError(
                f"line {line} has {cells[name]!r} for {name}, which is no valid value with the "
                f"decimal mark {decimal_mark!r}; give the column the general number format"
            ) from None

    if cells.get("format_version") == "":
        raise ValueError(f"line {line} has no format_version, so it is no result; delete the line")
    if not 1 <= (version := value("format_version")) <= NEWEST_FORMAT:
        raise ValueError(
            f"line {line} is in format {cells['format_version']}, and this version reads formats 1 "
            f"to {NEWEST_FORMAT}; upgrade vp-sionna"
        )
    added = [] if version in FORMATS else cells.get("added_columns", "").split()
    if version not in FORMATS and not added:
        raise ValueError(f"line {line} has no value for added_columns; restore the cell")
    if unknown := [name for name in added if name not in _FIELDS]:
        raise ValueError(f"line {line} uses {unknown[0]!r}, which is new; upgrade vp-sionna")
    row = Row(**{name: value(name) for name in [*FORMATS[min(version, 2)], *added]})
    if row.axis not in AXES:
        raise ValueError(f"line {line} has {row.axis!r} for axis; restore snr_db or ebno_db")
    missing = [name for name in AXES if getattr(row, name) is None]
    if len(missing) > (row.channel == MODEL_CHANNEL):  # Only a model may lack one of the two.
        raise ValueError(f"line {line} has no value for {missing[0]}; restore the cell")
    if (row.bit_errors is None) != (row.sampling == "importance"):
        raise ValueError(
            f"line {line} has bit_errors that do not suit its sampling; restore the cells"
        )
    _check_ber(line, row)
    _check_measures(line, row)
    return row


def _parse_cell(name: str, text: str, decimal_mark: str) -> Any:
    kinds = typing.get_args(_FIELDS[name].type) or (_FIELDS[name].type,)
    if str in kinds:
        return text.removeprefix("'")
    if tuple in kinds and text:  # A spreadsheet takes only a lone user's value for a number.
        mark = "." if "|" in text else decimal_mark
        parts = text.lower().split("|")
        return tuple(math.nan if x == "nan" else spreadsheet.parse_number(x, mark) for x in parts)
    if text.lower() in _MISSING and (_FIELDS[name].default is math.nan or type(None) in kinds):
        return None if type(None) in kinds else math.nan
    number = spreadsheet.parse_number(text, decimal_mark)
    if int in kinds and not (number.is_integer() and number >= 0):
        raise ValueError(text)
    return int(number) if int in kinds else number


def _check_ber(line: int, row: Row) -> None:
    """Catch a spreadsheet that showed a rate with two decimals and saved what it showed."""
    errors = row.expected_errors if row.estimator == "analytic" else row.tally.bit_errors
    if math.isnan(row.ber):
        is_sound = row.invalid_vectors or not row.draws or (row.ber_high > 0 and not row.bit_errors)
    else:
        is_sound = row.ber > 0 and math.isclose(row.ber * row.bits, errors, rel_tol=0.01)
        is_sound = is_sound and 0 <= row.ber_low <= row.ber <= row.ber_high <= 1
    if not is_sound:
        raise ValueError(
            f"line {line} has ber = {row.ber:g} in [{row.ber_low:g}, {row.ber_high:g}], which does "
            f"not fit {errors:g} errors in {row.bits} bits; it was rounded or edited, so save it "
            "with all digits"
        )


def _check_measures(line: int, row: Row) -> None:
    if not row.draws or row.invalid_vectors:
        return
    columns = [name + end for name in declared(row.measures) for end in ENDS]
    by_user = [name for name in used_columns(row) if name.startswith("user_")]
    for name in sorted(by_user):
        if len(getattr(row, name) or ()) != row.users:
            raise ValueError(f"line {line} lacks a {name} for each user; restore the cell")
    exact = Row.of(row, row.tally, row.user_sums) if columns or by_user else row
    for name in columns + sorted(by_user):
        cell, own = (np.array(getattr(x, name), float) for x in (row, exact))
        if not np.allclose(cell, own, rtol=0.01, atol=0, equal_nan=True):
            raise ValueError(
                f"line {line} has {cell} for {name}, where its sums give {own}; it was rounded or "
                "edited, so save it with all digits"
            )
