"""The tables and the figure of `link_throughput.py`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.common.drop_means import gain_over, margin, mean_with_margin
from experiments.common.study import Study

NONLINEAR = "THP", "FSE"
LOOKS = {
    "RZF": ("#000000", "o"),
    "flattened RZF": ("#946400", "v"),
    "WMMSE": ("#0072B2", "s"),
    "max-min": ("#A8487D", "x"),
    "THP": ("#007A59", "D"),
    "FSE": ("#D55E00", "^"),
}
ByPrecoder = dict[str, np.ndarray]


class Point(NamedTuple):
    """One link at one SNR. Throughputs are in bits per data element, and are [drops, users]."""

    capacity: np.ndarray
    selected: ByPrecoder
    """The throughputs when each precoder schedules its best subset of the users."""
    all_scheduled: ByPrecoder

    def selected_sums(self) -> ByPrecoder:
        return {name: x.sum(-1) for name, x in self.selected.items()}

    def all_scheduled_sums(self) -> ByPrecoder:
        return {name: x.sum(-1) for name, x in self.all_scheduled.items()}

    def weakest_users(self) -> ByPrecoder:
        return {name: x.min(-1) for name, x in self.all_scheduled.items()}

    def save(self, path: Path) -> None:
        selected = {f"selected/{name}": x for name, x in self.selected.items()}
        scheduled = {f"all_scheduled/{name}": x for name, x in self.all_scheduled.items()}
        np.savez(path, capacity=self.capacity, **selected, **scheduled)


MEASURES: dict[str, Callable[[Point], ByPrecoder]] = {
    "sum, with user selection": Point.selected_sums,
    "sum, all four scheduled": Point.all_scheduled_sums,
    "weakest user, all four scheduled": Point.weakest_users,
}


def best_linear(values: ByPrecoder) -> str:
    linear = [name for name in values if name not in NONLINEAR]
    return max(linear, key=lambda name: values[name].mean())


def lead(values: ByPrecoder) -> str:
    """Return FSE's gain over the linear precoder with the highest mean."""
    return gain_over(values["FSE"], values[best_linear(values)])


def main_link_rows(points: list[Point]) -> list[list[str]]:
    rows = []
    for title, measure in MEASURES.items():
        columns = [measure(point) for point in points]
        block = [
            [name, *(mean_with_margin(x[name], 2) for x in columns)]
            for name in LOOKS
            if name in columns[0]
        ]
        block.append(["FSE over RZF", *(gain_over(x["FSE"], x["RZF"]) for x in columns)])
        block.append(["**FSE over the best linear**", *(f"**{lead(x)}**" for x in columns)])
        rows += _titled(title, block)
    shares = [
        [name, *(f"{np.mean(point.all_scheduled[name] == 0):.0%}" for point in points)]
        for name in LOOKS
        if name in points[0].all_scheduled
    ]
    return rows + _titled("users who decode nothing, all four scheduled", shares)


def other_link_rows(title: str, points: dict[int, Point], names: list[str]) -> list[list[str]]:
    rows = []
    for snr_db, point in points.items():
        sums = point.selected_sums()
        means = [mean_with_margin(sums[name]) for name in names]
        leads = gain_over(sums["FSE"], sums["RZF"]), lead(sums), lead(point.all_scheduled_sums())
        rows.append([str(snr_db), *means, mean_with_margin(point.capacity), *leads])
    return _titled(title, rows)


def _titled(title: str, rows: list[list[str]]) -> list[list[str]]:
    first, *others = rows
    return [[title, *first], *(["", *row] for row in others)]


def plot(points: dict[int, Point]) -> Figure:
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    axes = figure.subplots(1, len(MEASURES))
    axes[1].sharey(axes[0])
    for ax, (title, measure) in zip(axes, MEASURES.items()):
        columns = [measure(point) for point in points.values()]
        for name, (colour, marker) in LOOKS.items():
            if name in columns[0]:
                values = np.array([column[name] for column in columns])
                style = {"color": colour, "marker": marker, "mfc": "white", "label": name}
                ax.errorbar(list(points), values.mean(-1), margin(values), markersize=5, **style)
        ax.set(title=title.capitalize(), xlabel="SNR (dB)", xticks=list(points))
        ax.grid(color="0.88")
    capacities = [point.capacity.mean() for point in points.values()]
    capacity = axes[0].plot(list(points), capacities, color="0.55", linewidth=2.2)
    axes[0].set_ylabel("Decoded bits per data element")
    handles, labels = axes[-1].get_legend_handles_labels()
    legend = {"loc": "outside lower center", "ncols": len(labels) + 1, "frameon": False}
    figure.legend([*handles, *capacity], [*labels, "sum capacity"], fontsize=11, **legend)
    return figure


def report(study: Study, results: dict[str, dict[int, Point]]) -> None:
    """The first link of `results` is the main one."""
    (_, main_link), *other_links = results.items()
    points, snrs = list(main_link.values()), [f"{snr_db} dB" for snr_db in main_link]
    study.figure("link_throughput", plot(main_link))
    study.table("link_throughput", ["measure", "precoder", *snrs], main_link_rows(points))

    headline = [[title, *(lead(measure(x)) for x in points)] for title, measure in MEASURES.items()]
    study.table("headline_throughput", ["FSE over the best linear precoder", *snrs], headline)

    names = [name for name in points[0].selected if name != "THP"]
    header = ["link", "SNR, dB", *names, "capacity", "FSE over RZF", "FSE over the best linear"]
    rows = [row for title, own in other_links for row in other_link_rows(title, own, names)]
    study.table("other_links", [*header, "the same, all four scheduled"], rows)
