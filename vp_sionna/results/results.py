"""The results of a sweep."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from vp_sionna.results import csv_format, files
from vp_sionna.results.row import MODEL_CHANNEL, Row, first_conflict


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
            if conflict := first_conflict(list(pooled.values()), other.rows):
                raise ValueError(f"cannot merge runs with other settings: {conflict}")
            for row in other.rows:
                pooled[row.key] = _pool(pooled[row.key], row) if row.key in pooled else row
        return Results(Results(list(pooled.values()))._in_order())

    def plot(
        self, path: str | os.PathLike | None = None, *, ax: Any = None, metric: str = "ber"
    ) -> Any:
        """Draw the curves with their intervals and return the Matplotlib figure.

        Args:
            path: a .png, .pdf or .svg file to write.
            ax: axes to add the curves to; by default those of a new figure.
            metric: "ber", "counted_ber" or "bler".
        """
        from vp_sionna.results.plot import plot_curves  # Matplotlib is slow to import.

        return plot_curves({label: self.curve(label) for label in self.labels}, metric, path, ax)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Results):
            return NotImplemented
        # As text, where an unknown rate equals an unknown rate.
        return csv_format.to_text(self._in_order()) == csv_format.to_text(other._in_order())

    def __repr__(self) -> str:
        on_snr = all(row.snr_db is not None for row in self.rows)
        has_models = any(row.channel == MODEL_CHANNEL for row in self.rows)
        second = "BLER" if has_models else "counted BER"
        level = "SNR/dB" if on_snr else "Eb/N0/dB"
        table = [["precoder", level, "BER", "95% interval", second, "errors", "vectors", "stop"]]
        for row in self._in_order():
            value = row.snr_db if on_snr else row.ebno_db
            table.append(
                [
                    row.precoder,
                    "-" if value is None else f"{value:.4g}",
                    _rate(row.ber, row.ber_high),
                    "-" if math.isnan(row.ber) else f"{row.ber_low:.2e} to {row.ber_high:.2e}",
                    _rate(row.bler, row.bler_high)
                    if has_models
                    else _rate(row.counted_ber, row.counted_ber_high),
                    str(row.bit_errors),
                    str(row.vectors),
                    row.stop,
                ]
            )
        widths = [max(map(len, column)) for column in zip(*table)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), stop])
            for name, *numbers, stop in table
        )

    def _in_order(self) -> list[Row]:
        labels = self.labels
        return sorted(self.rows, key=lambda row: (labels.index(row.precoder), row.key))


def _rate(value: float, bound: float) -> str:
    if math.isnan(value):
        return "-" if math.isnan(bound) else f"< {bound:.1e}"
    return f"{value:.3e}"


def _pool(first: Row, second: Row) -> Row:
    seeds = [*first.seed.split("|"), *second.seed.split("|")]
    if repeated := {seed for seed in seeds if seeds.count(seed) > 1}:
        raise ValueError(
            f"both runs have seed {min(repeated)} for {first.precoder!r} at {first.key[1]:g} dB, "
            "so merging would count the same draws twice; give each run its own --seed"
        )
    return first.with_tally(
        first.tally.plus(second.tally),
        seed="|".join(sorted(seeds, key=int)),
        rel_error=min(first.rel_error, second.rel_error),
        max_vectors=first.max_vectors + second.max_vectors,
    )
