"""Does Sionna SYS predict FSE's decoded BLER from `vp.effective_sinr`?"""

import numpy as np
from sionna import phy

import vp_sionna as vp
from experiments.common import ofdm
from experiments.common.codes import Codes, decibels
from experiments.common.ofdm import NUM_DATA, USERS, Cell
from experiments.common.study import Study, main

SNRS_DB = {3: range(3, 9), 8: range(11, 18), 15: range(18, 25)}
TARGET, RESAMPLES = 0.1, 200


def crossing(snrs_db: range, blers: np.ndarray) -> float:
    """Where the mean of `blers` [SNRs, drops] passes the target."""
    logs = np.log(np.maximum(blers.mean(-1), 1e-4))
    return np.interp(-np.log(TARGET), -logs, snrs_db, left=np.nan, right=np.nan)


def run(study: Study) -> None:
    phy.config.seed, rng, table = 3, np.random.default_rng(3), []
    fse = ofdm.Shaped(vp.FSEPrecoder, "balanced", rng, xla=not study.quick)
    h = ofdm.umi_drops(4, study.size(200, 2))[0]
    for index, snrs_db in study.size(SNRS_DB, {3: [0, 20]}).items():
        codes, first = Codes(np.array([index])), np.zeros((len(h), USERS), int)
        bits, efficiency, curves = int(codes.bits[0]), codes.k[0] / NUM_DATA, []
        for snr_db in snrs_db:
            slots = fse.slot(Cell(h, h, 10 ** (-snr_db / 10)), first + bits, ideal=False)
            sinr_db = decibels(vp.effective_sinr(slots[bits].llr, bits))
            both = codes.goodput(first, sinr_db), codes.decoded(first, first == 0, slots)
            curves.append(1 - np.mean(both, -1) / efficiency)
        curves = np.swapaxes(curves, 0, 1)
        predicted, decoded = (crossing(snrs_db, x) for x in curves)
        picks = rng.integers(len(h), size=(RESAMPLES, len(h)))
        gaps = [np.subtract(*(crossing(snrs_db, x[:, own]) for x in curves)) for own in picks]
        gap = f"{predicted - decoded:+.2f} ± {1.96 * np.std(gaps):.2f}"
        name = f"{index}: {2**bits}-QAM, rate {efficiency / bits:.2f}"
        table.append([name, f"{predicted:.2f}", f"{decoded:.2f}", gap])
    study.table("abstraction", ["MCS", "predicted, dB", "decoded, dB", "difference"], table)


if __name__ == "__main__":
    main(run)
