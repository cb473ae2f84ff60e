"""Rows to CSV text and back."""

import csv
import dataclasses
import io
import math
import re
import typing
from pathlib import Path
from typing import Any

from vp_sionna.results import spreadsheet
from vp_sionna.results.row import FORMAT_VERSION, MODEL_CHANNEL, Row

_COLUMNS = {field.name: field.type for field in dataclasses.fields(Row)}
_RATES = [
    f"{rate}{end}" for rate in ("ber", "counted_ber", "bler") for end in ("", "_low", "_high")
]
# A spreadsheet would run these labels as formulas, or turn them into numbers or dates.
_NEEDS_APOSTROPHE = re.compile(r"[-=+@'.\d]")
_MISSING = ("", "nan", "na", "n/a", "#n/a")


def to_text(rows: list[Row]) -> str:
    """The file's text. Floats are written in full, so they read back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for row in rows:
        cells = {name: getattr(row, name) for name in _COLUMNS}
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
        rows: dict[tuple[str, float], Row] = {}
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
    if value("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"line {line} is in format {cells['format_version']}, and this version reads format "
            f"{FORMAT_VERSION}; upgrade vp-sionna"
        )
    row = Row(**{name: value(name) for name in _COLUMNS})
    missing = [name for name in ("snr_db", "ebno_db") if getattr(row, name) is None]
    if len(missing) > (row.channel == MODEL_CHANNEL):  # Only a model may lack one of the two.
        raise ValueError(f"line {line} has no value for {missing[0]}; restore the cell")
    _check_rates(line, row)
    return row


def _parse_cell(name: str, text: str, decimal_mark: str) -> Any:
    kinds = typing.get_args(_COLUMNS[name]) or (_COLUMNS[name],)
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
    errors = row.expected_errors if row.estimator == "analytic" else row.bit_errors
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
