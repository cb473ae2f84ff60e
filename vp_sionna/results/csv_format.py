"""Rows to CSV text and back."""

import csv
import dataclasses
import functools
import io
import math
import re
import typing
from pathlib import Path
from typing import Any

from vp_sionna.results import spreadsheet
from vp_sionna.results.conflicts import swept_columns
from vp_sionna.results.intervals import information_rate
from vp_sionna.results.row import Row, format_needed
from vp_sionna.results.settings import AXES, MODEL_CHANNEL

_FIELDS = {field.name: field for field in dataclasses.fields(Row)}
_NEWEST_FORMAT = max(field.metadata.get("format", 1) for field in _FIELDS.values())
_RATES = [
    f"{rate}{end}" for rate in ("ber", "counted_ber", "bler") for end in ("", "_low", "_high")
]
# What a reader looks for first. The other columns follow in the order of their fields.
_FIRST_COLUMNS = ["precoder", "snr_db", *_RATES[:3], "bit_errors", "bits", "stop", "ebno_db"]
_FIRST_COLUMNS += [*_RATES[3:], "rate", "rate_low", "rate_high"]
_FIRST_COLUMNS += ["vectors", "contributors", "invalid_vectors", "truncated_vectors"]
# A spreadsheet would run these labels as formulas, or turn them into numbers or dates.
_NEEDS_APOSTROPHE = re.compile(r"[-=+@'.\d]")
_MISSING = ("", "nan", "na", "n/a", "#n/a")


def to_text(rows: list[Row]) -> str:
    """The file's text, in the first format that holds `rows`. Floats read back exactly."""
    version = max([*map(format_needed, rows), 2 if swept_columns(map(vars, rows)) else 1])
    columns = _columns(version)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    for row in rows:
        cells = {name: getattr(row, name) for name in columns} | {"format_version": version}
        if _NEEDS_APOSTROPHE.match(row.precoder):
            cells["precoder"] = f"'{row.precoder}"
        writer.writerow("" if value != value else value for value in cells.values())
    return text.getvalue()


def read_rows(path: Path) -> list[Row]:
    """The rows of a results file, as written here or as saved again by a spreadsheet."""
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


@functools.cache
def _columns(version: int) -> list[str]:
    names = dict.fromkeys([*_FIRST_COLUMNS, *_FIELDS])
    return [name for name in names if _FIELDS[name].metadata.get("format", 1) <= version]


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
    if not 1 <= (version := value("format_version")) <= _NEWEST_FORMAT:
        raise ValueError(
            f"line {line} is in format {cells['format_version']}, and this version reads formats 1 "
            f"to {_NEWEST_FORMAT}; upgrade vp-sionna"
        )
    row = Row(**{name: value(name) for name in _columns(version)})
    if row.axis not in AXES:
        raise ValueError(f"line {line} has {row.axis!r} for axis; restore snr_db or ebno_db")
    missing = [name for name in AXES if getattr(row, name) is None]
    if len(missing) > (row.channel == MODEL_CHANNEL):  # Only a model may lack one of the two.
        raise ValueError(f"line {line} has no value for {missing[0]}; restore the cell")
    if (row.bit_errors is None) != (row.sampling == "importance"):
        raise ValueError(
            f"line {line} has bit_errors that do not suit its sampling; restore the cells"
        )
    _check_rates(line, row)
    _check_information_rate(line, row)
    return row


def _parse_cell(name: str, text: str, decimal_mark: str) -> Any:
    kinds = typing.get_args(_FIELDS[name].type) or (_FIELDS[name].type,)
    if str in kinds:
        return text.removeprefix("'")
    if text.lower() in _MISSING and (name in _RATES or type(None) in kinds):
        return math.nan if name in _RATES else None
    number = spreadsheet.parse_number(text, decimal_mark)
    if int in kinds and not (number.is_integer() and number >= 0):
        raise ValueError(text)
    return int(number) if int in kinds else number


def _check_rates(line: int, row: Row) -> None:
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


def _check_information_rate(line: int, row: Row) -> None:
    if row.with_rate == "yes" and row.draws and not row.invalid_vectors:
        found = row.rate, row.rate_low, row.rate_high
        for cell, exact in zip(found, information_rate(row.tally)):
            if cell is None or not math.isclose(cell, exact, rel_tol=0.01):
                raise ValueError(
                    f"line {line} has {cell} for a rate or its limit, where its sums give "
                    f"{exact:g}; it was rounded or edited, so save it with all digits"
                )
