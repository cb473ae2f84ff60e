"""The rate of each user at its best QAM in OFDM, with pilots and with ideal receivers."""

import numpy as np
from sionna import phy

import vp_sionna as vp
from experiments.common import beams, ofdm
from experiments.common.drop_means import mean_with_margin
from experiments.common.ofdm import USERS, Cell
from experiments.common.schemes import Linear, Scheme, Shaped
from experiments.common.study import Study, main


def rates(study: Study, scheme: Scheme, cell: Cell, ideal: bool) -> np.ndarray:
    """[drops, users], from runs with one QAM for all."""
    shape = len(cell.h), USERS
    slots = [scheme.slot(cell, np.full(shape, m), ideal)[m] for m in study.size(ofdm.QAMS, [4])]
    return np.max([slot.rate for slot in slots], 0).clip(0)


def run(study: Study) -> None:
    phy.config.seed, rng, xla = 2, np.random.default_rng(2), not study.quick
    rzf, fse = Linear(beams.rzf, rng, xla), Shaped(vp.FSEPrecoder, "balanced", rng, xla)
    by_channel = study.size(Shaped(vp.FSEPrecoder, "equal_power", rng, xla), fse)
    lines = {
        "RZF": (rzf, False),
        "RZF, ideal": (rzf, True),
        "WMMSE": (Linear(beams.wmmse, rng, xla), False),
        "FSE, `equal_power`": (by_channel, False),
        "FSE, `balanced`": (fse, False),
        "the same, ideal": (fse, True),
    }
    count, sums, ranked = study.size(200, 2), [], []
    for antennas in study.size((4, 8), [4]):
        h, unequal = ofdm.umi_drops(antennas, count)[0], ofdm.with_path_loss(antennas, count)
        ranks = np.argsort(np.sum(abs(unequal) ** 2, (1, 3)), -1)
        for snr_db in study.size((0, 10, 20), [10]):
            cell = Cell(h, h, 10 ** (-snr_db / 10))
            found = [rates(study, x, cell, ideal).sum(-1) for x, ideal in lines.values()]
            cells = (mean_with_margin(x, 2) for x in [*found, ofdm.capacity(cell)])
            sums.append([f"{antennas}, {snr_db} dB", *cells])
            cell = cell._replace(h=unequal, known=unequal)
            found = [rates(study, x, cell, ideal) for x, ideal in list(lines.values())[:-1]]
            means = (np.take_along_axis(x, ranks, 1).mean(0) for x in found)
            ranked.append([sums[-1][0], *(" / ".join(f"{x:.2f}" for x in own) for own in means)])
    study.table("ofdm_rates", ["antennas, SNR", *lines, "capacity"], sums)
    study.table("ofdm_path_loss", ["antennas, SNR", *list(lines)[:-1]], ranked)


if __name__ == "__main__":
    main(run)
