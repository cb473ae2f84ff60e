"""The results of a sweep."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from vp_sionna.results import csv_format, files, readings
from vp_sionna.results.curves import by_user, split, swept_axis
from vp_sionna.results.merging import merged
from vp_sionna.results.row import Row, in_order
from vp_sionna.results.settings import AXES, select, swept_columns
from vp_sionna.results.tables import as_table
from vp_sionna.spec import checks
from vp_sionna.spec.measures import TARGETS


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Results:
    """The outcome of `sweep`, with one `Row` for each curve, link and SNR.

    Printing the results gives a table.

    Attributes:
        rows (list of Row): The rows, in the order of the curves, and then by link and SNR.

    Example:
        >>> import vp_sionna as vp
        >>> results = vp.sweep("zf", range(5, 9), num_users=1, mode="graph", progress=False)
        >>> results.curve("zf")["snr_db"]
        array([5., 6., 7., 8.])
        >>> snr_db, low, high = results.required_snr("zf", ber=0.09)
        >>> round(snr_db)
        6
    """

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

    def select(self, **settings: Any) -> "Results":
        """Return the rows with these settings, such as `num_users=4` or `snr_db=[10, 20]`.

        A setting may also be an option of the precoder, as in `T=3`.
        """
        return Results(select(self.rows, settings))

    def curve(self, label: str, **settings: Any) -> dict[str, np.ndarray]:
        """Return each column of one curve as an array, in the order of rising SNR.

        If the curve was swept on several links, choose one link or one SNR with keywords like those
        of `select`.
        """
        rows = self._rows_of(label, settings)
        if len({getattr(row, swept_axis(rows)) for row in rows}) > 1:
            _check_one_link(label, rows)
        return {column: _as_array([vars(row)[column] for row in rows]) for column in vars(rows[0])}

    def required_snr(
        self,
        label: str,
        ber: float | None = None,
        *,
        bler: float | None = None,
        rate: float | None = None,
        axis: str = "snr_db",
        user: int | str | None = None,
        **settings: Any,
    ) -> tuple[float, float, float]:
        """Return the SNR at which a curve first reaches a target, with a 95% interval.

        Args:
            label (str): The name of the curve.
            ber (float or None): The target BER. It is 1e-4 if you give no other target.
            bler (float or None): A target BLER, in place of `ber`.
            rate (float or None): A target rate in bits per user and channel use, in place of `ber`.
            axis (str): With "ebno_db", the answer is an Eb/N0. Defaults to "snr_db".
            user (int, str or None): A user's number, counted from 0, or "worst". Defaults to None,
                which means the mean of all users.
            **settings: Keywords like those of `select`, to choose one of several links. Another
                measure's target also goes here, as in `ser=1e-3`.

        Returns:
            The tuple (value, low, high) in dB. A limit beyond the swept SNRs is infinite.

        Raises:
            ValueError: If the target does not lie between two measured points.
        """
        target = readings.Target.of({"ber": ber, "bler": bler, "rate": rate, **settings})
        rows = self._rows_of(
            label, {name: x for name, x in settings.items() if name not in TARGETS}
        )
        _check_one_link(label, rows)
        curve, *others = split(rows, checks.choice("axis", axis, AXES))[0]
        if others:
            raise ValueError(f"{label!r} holds several runs; merge them, or select one")
        if user == "all":
            raise ValueError('required_snr gives one value; pass a user\'s number, or "worst"')
        return readings.required_snr(by_user([curve], user, target.metric)[0], target)

    def merge(self, *others: "Results") -> "Results":
        """Pool these results with runs of the same settings and other seeds.

        Raises:
            ValueError: If settings or code differ, or two runs have used one seed for a point.
        """
        rows = self.rows
        for other in others:
            rows = merged(rows, other.rows)
        return Results(in_order(rows))

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        ax: Any = None,
        metric: str = "ber",
        x: str | None = None,
        user: int | str | None = None,
        bounds: bool = True,
        intervals: bool = True,
        width: float | None = None,
        **target: float,
    ) -> Any:
        """Draw the curves and return the Matplotlib figure.

        Args:
            path (str, path or None): A .png, .pdf or .svg file to write. A .dat file gets the
                plotted values as a plain table. Defaults to None, which writes no file.
            ax (matplotlib.axes.Axes or None): The axes to draw on. Defaults to None, which makes a
                new figure.
            metric (str): The column to plot: "ber", "counted_ber", "bler", or that of a further
                measure. Defaults to "ber".
            x (str or None): The horizontal axis. It is "snr_db", "ebno_db", a link setting such as
                "num_users", an option such as "T", or one of the costs "mean_nodes" and
                "mean_gamma". Defaults to None, which keeps the axis of `ax`, or else takes the one
                that was swept.
            user (int, str or None): A user's number, counted from 0, "all" or "worst". Defaults to
                None, which means the mean of all users.
            bounds (bool): Whether to mark the upper bound of each point that has too few errors for
                a value. Defaults to True.
            intervals (bool): Whether to draw error bars. Defaults to True.
            width (float or None): The width of a new figure in inches. An IEEE column has 3.5.
                Defaults to None, which suits a screen.
            **target: If x is a cost, a target such as `ber=1e-4` plots the SNR that reaches it.

        Raises:
            ValueError: If a curve lacks the metric or `x`.
        """
        from vp_sionna.results.plot import plot_rows  # Matplotlib is slow to import.

        looks: dict[str, Any] = {"bounds": bounds, "intervals": intervals, "width": width}
        rows = in_order(self.rows)
        return plot_rows(rows, path, ax=ax, metric=metric, x=x, user=user, targets=target, **looks)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Results):
            return NotImplemented
        return _comparable(self.rows) == _comparable(other.rows)

    def __repr__(self) -> str:
        return as_table(in_order(self.rows), swept_axis(self.rows))

    def _rows_of(self, label: str, settings: dict[str, Any]) -> list[Row]:
        if label not in self.labels:
            raise KeyError(f"there is no curve {label!r}; the curves are {self.labels}")
        return select(in_order(row for row in self.rows if row.precoder == label), settings)


def _as_array(values: list[Any]) -> np.ndarray:
    """Values by user make a second axis, or stay tuples where the number of users differs."""
    values = [math.nan if x is None else x for x in values]
    return np.array(values, object if len(set(map(np.shape, values))) > 1 else None)


def _check_one_link(label: str, rows: list[Row]) -> None:
    if swept := swept_columns(map(vars, rows)):
        example = f"{swept[0]}={getattr(rows[0], swept[0])}"
        raise ValueError(
            f"{label!r} was swept over {' and '.join(swept)}, so it has several curves; choose "
            f"one with a keyword such as {example}"
        )


def _comparable(rows: list[Row]) -> str:
    """Return text, where an unknown rate equals an unknown rate. A replay is no result."""
    return csv_format.to_text([dataclasses.replace(row, replay="") for row in in_order(rows)])
