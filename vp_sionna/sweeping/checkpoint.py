"""The results file of a running sweep: what it resumes from, and how it is kept up to date."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from vp_sionna.results import csv_format, files
from vp_sionna.results.row import Row, in_order
from vp_sionna.results.settings import first_conflict

_FIX = "choose another file, or start afresh with --overwrite (in Python, overwrite=True)"


class Checkpoint:
    """The rows saved so far. With no path, they are kept in memory alone."""

    def __init__(self, path: Path | None, rows: list[Row]) -> None:
        self.path = path
        self.rows = {row.key: row for row in rows}

    @classmethod
    @contextlib.contextmanager
    def open(cls, out: str | os.PathLike | None, overwrite: bool) -> Iterator["Checkpoint"]:
        """Lock `out` and read it. Nothing is written until `update`."""
        if out is None:
            yield cls(None, [])
            return
        path = files.writable_path(out)
        with files.exclusive(path):
            is_new = overwrite or not path.exists() or path.stat().st_size == 0
            yield cls(path, [] if is_new else _read_untouched(path))

    def check_compatible(self, seed: int, points: Sequence[Mapping[str, Any]]) -> None:
        """Raise unless points with this seed and these settings can join the saved ones."""
        conflict = first_conflict(self.rows.values(), points)
        if other_seeds := {row.seed for row in self.rows.values()} - {str(seed)}:
            conflict = f"it has seed {min(other_seeds)}, not {seed}"
        if conflict:
            raise FileExistsError(
                f"{self.path} holds a sweep with other settings: {conflict}; {_FIX}"
            )

    def refusal(self, reason: str) -> FileExistsError:
        return FileExistsError(f"{self.path} cannot be resumed: {reason}; {_FIX}")

    def update(self, rows: list[Row]) -> None:
        """Add or replace `rows`, and save."""
        self.rows.update((row.key, row) for row in rows)
        self.rows = {row.key: row for row in in_order(self.rows.values())}
        if self.path is not None:
            files.replace_text(self.path, csv_format.to_text(list(self.rows.values())))


def _read_untouched(path: Path) -> list[Row]:
    try:
        rows = csv_format.read_rows(path)
    except ValueError as error:
        raise FileExistsError(f"{error}. To sweep, {_FIX}") from None
    if path.read_bytes().replace(b"\r\n", b"\n") != csv_format.to_text(rows).encode():
        raise FileExistsError(
            f"{path} was saved again by another program, so its counts may be rounded and saving "
            f"could drop what was added; {_FIX}"
        )
    return rows
