"""Decoded 5G throughput with link adaptation: FSE against THP and four linear precoders."""

import itertools
from collections.abc import Callable

import numpy as np
from sionna import phy

import vp_sionna as vp
from experiments.common import beams, ofdm
from experiments.common.codes import Codes
from experiments.common.link_adaptation import plans, throughput
from experiments.common.ofdm import Cell
from experiments.common.schemes import Linear, Scheme, Shaped
from experiments.common.study import Study, main
from experiments.studies.throughput_report import Point, report

MAIN_DROPS, MAIN_SNRS_DB = 400, (5, 10, 15, 20, 25)
OTHER_DROPS, OTHER_SNRS_DB = 100, (5, 20)
SPEED, AGE, NEIGHBOUR_DB = 1.0, 4e-3, -12
DESIGNS = {
    "RZF": beams.rzf,
    "flattened RZF": beams.flattened_rzf,
    "WMMSE": beams.wmmse,
    "max-min": beams.max_min,
}
ONLY_ON_MAIN_LINK = "THP", "max-min"


def static(h: np.ndarray) -> Cell:
    return Cell(h, h, 1.0)


def outdated(count: int) -> Cell:
    known, h = ofdm.umi_drops(4, count, speed=SPEED, age=AGE)
    # A receiver follows what its channel does along the known one.
    overlap = np.sum(h * known.conj(), -1, keepdims=True)
    along = overlap / np.sum(abs(known) ** 2, -1, keepdims=True)
    return Cell(h, known, 1.0, np.mean(abs(h - along * known) ** 2))


def second_cell(count: int) -> Cell:
    h, theirs, crossing = np.split(ofdm.umi_drops(4, 3 * count)[0], 3)
    power = 10 ** (NEIGHBOUR_DB / 10)
    return Cell(h, h, 1.0, power, (theirs, crossing * power**0.5))


# Each makes that many drops, at an SNR of 0 dB. The first is the main link.
LINKS: dict[str, Callable[[int], Cell]] = {
    "4 antennas": lambda count: static(ofdm.umi_drops(4, count)[0]),
    "4 antennas, path loss": lambda count: static(ofdm.with_path_loss(4, count)),
    "4 antennas, outdated CSI": outdated,
    "4 antennas, second cell": second_cell,
    "8 antennas": lambda count: static(ofdm.umi_drops(8, count)[0]),
    "8 antennas, path loss": lambda count: static(ofdm.with_path_loss(8, count)),
}


def measure_point(study: Study, cell: Cell, schemes: dict[str, Scheme], codes: Codes) -> Point:
    point = Point(ofdm.capacity(cell), selected={}, all_scheduled={})
    for name, scheme in schemes.items():
        selects_users = name != "max-min"  # Its purpose is to serve all.
        sizes = study.size((4, 3, 2, 1), (4, 3)) if selects_users else (4,)
        for_all, for_best = plans(scheme, cell, codes, sizes)
        point.all_scheduled[name] = throughput(scheme, cell, for_all, codes)
        if selects_users:
            point.selected[name] = throughput(scheme, cell, for_best, codes)
    return point


def measure(study: Study) -> dict[str, dict[int, Point]]:
    """Return the points of each link by SNR, and save their throughputs drop by drop."""
    rng, xla = np.random.default_rng(1), not study.quick
    codes = Codes(study.size(np.arange(2, 28), np.array([4])))
    schemes: dict[str, Scheme] = {name: Linear(x, rng, xla) for name, x in DESIGNS.items()}
    schemes["FSE"] = Shaped(vp.FSEPrecoder, "balanced", rng, xla)
    if not study.quick:
        schemes["THP"] = Shaped(vp.THPPrecoder, "balanced", rng, xla)
    links = study.size(LINKS, {"4 antennas, second cell": second_cell})
    count, snrs_db, results = study.size(MAIN_DROPS, 2), study.size(MAIN_SNRS_DB, [20]), {}
    for seed, (title, make_cell) in zip(itertools.count(1), links.items()):
        phy.config.seed = seed
        cell, results[title] = make_cell(count), {}
        for snr_db in snrs_db:
            point = measure_point(study, cell._replace(no=10 ** (-snr_db / 10)), schemes, codes)
            point.save(study.folder / f"throughput_{seed}_{snr_db}dB.npz")
            results[title][snr_db] = point
            print(f"{title}, {snr_db} dB is done", flush=True)
        count, snrs_db = OTHER_DROPS, OTHER_SNRS_DB
        schemes = {name: x for name, x in schemes.items() if name not in ONLY_ON_MAIN_LINK}
    return results


def run(study: Study) -> None:
    report(study, measure(study))


if __name__ == "__main__":
    main(run)
