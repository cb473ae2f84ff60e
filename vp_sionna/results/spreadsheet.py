"""Reads a CSV table as spreadsheets save it, in any of their encodings and dialects."""

import codecs
import contextlib
import csv
import io
import re
import threading
from collections.abc import Iterator

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_TITLE_ROWS = 50
_changing_limit = threading.Lock()


def decode(data: bytes) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook, not a CSV file; export the sheet as CSV")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"byte {error.start} is not valid {error.encoding}, and a code page cannot be "
            'guessed; save the file as "CSV UTF-8"'
        ) from None


def read_records(text: str, key_column: str) -> list[tuple[int, dict[str, str]]]:
    """Return the line number and the cells of each filled row below the header.

    The header is the first line that has `key_column`.
    """
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            with _cells_of_up_to(len(text)):
                lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num} is not valid CSV: {error}") from None
        for index, (_, cells) in enumerate(lines[:_MAX_TITLE_ROWS]):
            header = [cell.lower().replace(" ", "_") for cell in cells]
            if key_column in header:
                return _records(header, lines[index + 1 :])
    raise ValueError(f"it has no header row with a column {key_column!r}")


@contextlib.contextmanager
def _cells_of_up_to(length: int) -> Iterator[None]:
    """A precoder's definition can pass the limit that `csv` has for the whole process."""
    with _changing_limit:
        before = csv.field_size_limit(max(length, csv.field_size_limit()))
        try:
            yield
        finally:
            csv.field_size_limit(before)


def _records(
    header: list[str], lines: list[tuple[int, list[str]]]
) -> list[tuple[int, dict[str, str]]]:
    repeated = {name for name in header if name and header.count(name) > 1}
    if repeated:
        raise ValueError(f"the header has the column {min(repeated)!r} twice; delete one")
    filled = [(line, cells) for line, cells in lines if any(cells)]
    width = max(index for index, name in enumerate(header, 1) if name)
    for line, cells in filled:
        if len(cells) < width or any(cells[len(header) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells and the header {width}; the line is cut "
                "short, is no result, or has unquoted decimal commas"
            )
    return [(line, dict(zip(header, cells))) for line, cells in filled]


def parse_number(text: str, decimal_mark: str) -> float:
    """Return a number with the given decimal mark, perhaps with its thousands grouped.

    >>> parse_number("1.234.567,5", ","), parse_number("1,2E-05", ",")
    (1234567.5, 1.2e-05)
    """
    text = text.replace("\u2212", "-")
    separator = "[,'\u2019 \u00a0\u202f]".replace(",", "." if decimal_mark == "," else ",")
    whole = rf"(\d*|[1-9]\d{{0,2}}({separator}\d{{3}})+)"
    if not re.fullmatch(rf"[+-]?{whole}([{decimal_mark}]\d*)?([eE][+-]?\d+)?", text):
        raise ValueError(text)
    return float(re.sub(separator, "", text).replace(decimal_mark, "."))
