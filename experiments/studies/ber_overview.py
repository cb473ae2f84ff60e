"""The BER curves that open the README, and FSE's gain over THP with and without sorting."""

import numpy as np
from matplotlib.figure import Figure

import vp_sionna as vp
from experiments.common.readings import down_to, gap
from experiments.common.study import Study, main, with_interval

CURVES = {
    "Linear MMSE": "mmse",
    "THP": "thp",
    "THP, sorted": "thp:ordering=sorted",
    "FSE": "fse:T=3,p=2",
    "FSE, sorted": "fse:T=3,p=2,ordering=sorted",
    "Sphere encoder (optimum)": "se:ordering=sorted",
}
PAIRS = {"both unsorted": ("THP", "FSE"), "both sorted": ("THP, sorted", "FSE, sorted")}
BERS = 1e-2, 1e-3, 1e-4, 1e-5
SNRS_DB = [*range(0, 10, 2), *range(10, 24), *range(24, 37, 2)]


def plot(results: vp.Results) -> Figure:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.subplots()
    down_to(results, 2e-6).plot(ax=ax, bounds=False, intervals=False)
    ax.set(title="4 users, 4 antennas, uncoded QPSK, Rayleigh fading")
    ax.set(xlim=(0, 30), ylim=(1e-5, 0.5))
    ax.legend(loc="lower left", fontsize=11)
    return figure


def run(study: Study) -> None:
    curves = study.size(CURVES, dict.fromkeys(CURVES, "thp"))
    results = study.sweep("ber_overview", curves, SNRS_DB, rel_error=0.05, max_vectors=1_000_000)
    study.figure("ber_overview", plot(results))
    table = [
        [title, *(with_interval(gap(results, thp, fse, ber=ber), ".1f") for ber in BERS)]
        for title, (thp, fse) in PAIRS.items()
    ]
    targets = (np.format_float_scientific(ber, trim="-", exp_digits=1) for ber in BERS)
    study.table("fse_over_thp", ["FSE's gain over THP, dB", *(f"BER {x}" for x in targets)], table)


if __name__ == "__main__":
    main(run)
