"""The results of a sweep."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from vp_sionna.results import csv_format, files
from vp_sionna.results.row import Row
from vp_sionna.results.settings import AXES, first_conflict
from vp_sionna.results.table import as_table


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Results:
    """One row per precoder and SNR. A row has the columns of the CSV file as attributes."""

    rows: list[Row]

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Results":
        """Read a results file, also one that a spreadsheet has saved again."""
        return cls(csv_format.read_rows(Path(path).expanduser()))

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a results file. An existing file is replaced only with `overwrite`."""
        target = files.writable_path(path)
        with files.exclusive(target):
            if target.exists() and not overwrite:
                raise FileExistsError(
                    f"{path} exists; choose another path, or replace it with --overwrite "
                    "(in Python, overwrite=True)"
                )
            files.replace_text(target, csv_format.to_text(self.rows))

    @property
    def labels(self) -> list[str]:
        """The names of the curves."""
        return list(dict.fromkeys(row.precoder for row in self.rows))

    def curve(self, label: str) -> dict[str, np.ndarray]:
        """Each column of one curve as an array, by rising SNR."""
        if label not in self.labels:
            raise KeyError(f"there is no curve {label!r}; the curves are {self.labels}")
        rows = [vars(row) for row in self._in_order() if row.precoder == label]
        return {
            column: np.array([math.nan if row[column] is None else row[column] for row in rows])
            for column in rows[0]
        }

    def merge(self, *others: "Results") -> "Results":
        """Pool these results with runs of the same settings and other seeds."""
        pooled = {row.key: row for row in self.rows}
        for other in others:
            if conflict := first_conflict(pooled.values(), map(vars, other.rows)):
                raise ValueError(f"cannot merge runs with other settings: {conflict}")
            for row in other.rows:
                pooled[row.key] = _pool(pooled[row.key], row) if row.key in pooled else row
        return Results(Results(list(pooled.values()))._in_order())

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        ax: Any = None,
        metric: str = "ber",
        x: str | None = None,
        bounds: bool = True,
    ) -> Any:
        """Draw the curves with their intervals and return the Matplotlib figure.

        Args:
            path: a .png, .pdf or .svg file to write.
            ax: axes to add the curves to; by default those of a new figure.
            metric: "ber", "counted_ber" or "bler".
            x: "snr_db" or "ebno_db"; by default the axis that `ax` has, else the one swept.
            bounds: mark the upper bound of each point without errors.
        """
        from vp_sionna.results.plot import plot_curves  # Matplotlib is slow to import.

        curves = {label: self.curve(label) for label in self.labels}
        return plot_curves(curves, metric, path, ax, x, self._axes(), bounds)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Results):
            return NotImplemented
        # As text, where an unknown rate equals an unknown rate.
        return csv_format.to_text(self._in_order()) == csv_format.to_text(other._in_order())

    def __repr__(self) -> str:
        return as_table(self._in_order(), self._axes()[0])

    def _axes(self) -> list[str]:
        """Those that all rows have come first, and of those the one that was swept."""

        def rank(axis: str) -> tuple[int, int]:
            missing = sum(getattr(row, axis) is None for row in self.rows)
            return missing, sum(row.axis != axis for row in self.rows)

        return sorted(AXES, key=rank)

    def _in_order(self) -> list[Row]:
        labels = self.labels
        return sorted(self.rows, key=lambda row: (labels.index(row.precoder), row.key))


def _pool(first: Row, second: Row) -> Row:
    seeds = [*first.seed.split("|"), *second.seed.split("|")]
    if repeated := {seed for seed in seeds if seeds.count(seed) > 1}:
        raise ValueError(
            f"both runs have seed {min(repeated)} for {first.precoder!r} at {first.key[1]:g} dB, "
            "so merging would count the same draws twice; give each run its own --seed"
        )
    settings = dataclasses.replace(
        first,
        seed="|".join(sorted(seeds, key=int)),
        proposal="",
        rel_error=min(first.rel_error, second.rel_error),
        max_vectors=first.max_vectors + second.max_vectors,
    )
    return Row.of(settings, first.tally.plus(second.tally._asdict()))
