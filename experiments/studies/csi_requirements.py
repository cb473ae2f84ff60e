"""How many feedback bits, and how fresh a channel, FSE needs to beat THP and MMSE at 4x4."""

import dataclasses
import operator
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import vp_sionna as vp
from experiments.common.study import Study, main

SETTINGS = {
    "feedback_bits": [2, 4, 6, 8, 12, 16, 24],
    "csi_correlation": [0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999],
}
PRECODERS = {"MMSE": "mmse:", "THP": "thp:ordering=sorted,", "FSE": "fse:ordering=sorted,"}
SHARED = "csi_error_variance=auto,power_allocation=equal_snr,equal_power"
SHOWN_SNR_DB = 20


class Contest(NamedTuple):
    metric: str
    title: str
    snrs_db: list[int]
    options: str
    sweep: dict[str, object]


CONTESTS = [
    Contest("ber", "BER of QPSK", [10, 20], "", {"max_vectors": 200_000}),
    Contest(
        "rate",
        "Rate of 16-QAM",
        [20],
        ",normalization=block,receiver=shaped",
        {"max_vectors": 128_000, "num_bits_per_symbol": 4, "block_length": 64, "rate": True},
    ),
]


def run(study: Study) -> None:
    figure = Figure(figsize=(11.2, 8.4), layout="constrained")
    verdicts, rates = [], []
    for contest, axes in zip(CONTESTS, figure.subplots(2, 2)):
        curves = {label: name + SHARED + contest.options for label, name in PRECODERS.items()}
        for (setting, values), ax in zip(SETTINGS.items(), axes):
            link = {setting: study.size(values, values[-1:]), **contest.sweep}
            name = f"csi_{contest.metric}_over_{setting}"
            results = study.sweep(name, curves, contest.snrs_db, rel_error=0, mode="graph", **link)
            results = _at_their_best(results, contest.metric)
            verdicts += _verdicts(results, contest, setting)
            _draw(ax, results, contest, setting)
            if contest.metric == "rate":
                rates += _rates(results, setting)
    study.figure("csi_requirements", figure)
    header = ["measure", "setting", "rival", "FSE loses at", "level at", "FSE wins at"]
    study.table("csi_requirements", header, verdicts)
    study.table("csi_rates", ["setting", *PRECODERS], rates)


def _at_their_best(results: vp.Results, metric: str) -> vp.Results:
    """Return one curve for each precoder, with the better power allocation at each point."""
    rivals: dict[tuple, list[vp.Row]] = {}
    for row in results.rows:
        label = row.precoder.partition(",")[0]
        renamed = dataclasses.replace(row, precoder=label, definition=label)
        rivals.setdefault(renamed.key, []).append(renamed)
    errors = operator.attrgetter("expected_errors" if metric == "ber" else "lost_bits")
    return vp.Results([min(rows, key=errors) for rows in rivals.values()])


def _verdicts(results: vp.Results, contest: Contest, setting: str) -> list[list[str]]:
    """FSE wins or loses only where the two 95% intervals do not overlap."""
    lines = []
    for snr_db in sorted({row.snr_db for row in results.rows}):
        fse = results.curve("FSE", snr_db=snr_db)
        for label in "MMSE", "THP":
            rival = results.curve(label, snr_db=snr_db)
            low, high = f"{contest.metric}_low", f"{contest.metric}_high"
            loses, wins = fse[high] < rival[low], fse[low] > rival[high]
            if contest.metric == "ber":
                loses, wins = wins, loses
            cells = [
                ", ".join(f"{value:g}" for value in fse[setting][outcome]) or "none"
                for outcome in (loses, ~(loses | wins), wins)
            ]
            lines.append([f"{contest.title}, {snr_db:g} dB", f"`{setting}`", label, *cells])
    return lines


def _rates(results: vp.Results, setting: str) -> list[list[str]]:
    curves = [results.curve(label) for label in PRECODERS]
    lines = []
    for index in range(0, len(curves[0][setting]), 2):
        cells = [
            f"{x['rate'][index]:.2f} ± {x['rate_high'][index] - x['rate'][index]:.2f}"
            for x in curves
        ]
        lines.append([f"`{setting}={curves[0][setting][index]:g}`", *cells])
    return lines


def _draw(ax: Axes, results: vp.Results, contest: Contest, setting: str) -> None:
    results.select(snr_db=SHOWN_SNR_DB).plot(ax=ax, x=setting, metric=contest.metric)
    ax.set_title(f"{contest.title} at {SHOWN_SNR_DB} dB")
    if setting == "csi_correlation":  # All that matters happens close to 1.
        ax.set_xscale("logit")
        ax.set_xticks(SETTINGS[setting], [f"{value:g}" for value in SETTINGS[setting]])
        ax.set_xticks([], minor=True)
        ax.set_xlim(0.65, 0.9992)


if __name__ == "__main__":
    main(run)
