"""Does Sionna SYS predict FSE's decoded BLER from `vp.effective_sinr`?"""

import numpy as np
from sionna import phy, sys

import vp_sionna as vp
from experiments.common import ofdm
from experiments.common.codes import Codes, decibels
from experiments.common.ofdm import NUM_DATA, USERS, Cell
from experiments.common.schemes import Shaped
from experiments.common.study import Study, main

SNRS_DB = {3: range(3, 9), 8: range(11, 18), 15: range(18, 25)}
TARGET, RESAMPLES = 0.1, 200


def crossing(snrs_db: range, blers: np.ndarray) -> float:
    """Where the mean of `blers` [SNRs, drops] passes the target."""
    logs = np.log(np.maximum(blers.mean(-1), 1e-4))
    return np.interp(-np.log(TARGET), -logs, snrs_db, left=np.nan, right=np.nan)


def refined(study: Study, index: int) -> sys.PHYAbstraction:
    """With that MCS's table made anew by Sionna, in steps of 0.25 dB where it ships 1.6 dB."""
    shipped, path = Codes(np.array([index])), study.folder / "bler_table.json"
    edge = shipped.SINRS_DB[
        np.argmax(shipped.goodput(0, shipped.SINRS_DB) > shipped.k / NUM_DATA / 2)
    ]
    sys.PHYAbstraction().new_bler_table(
        (edge + np.arange(-0.75, 2, study.size(0.25, 2))).tolist(),
        [int(shipped.k[0] * share) for share in (0.8, 1.2)],
        {"category": {1: {"index": {2: {"MCS": [index]}}}}},
        filename=str(path),
        batch_size=study.size(200, 2),
        max_mc_iter=1,
        graph_mode=study.size("graph", None),
        verbose=False,
    )
    return sys.PHYAbstraction(load_bler_tables_from=str(path))


def run(study: Study) -> None:
    phy.config.seed, rng, table = 3, np.random.default_rng(3), []
    fse = Shaped(vp.FSEPrecoder, "balanced", rng, xla=not study.quick)
    h = ofdm.umi_drops(4, study.size(200, 2))[0]
    first = np.zeros((len(h), USERS), int)
    for index, snrs_db in study.size(SNRS_DB, {3: [0, 20]}).items():
        codes, fine = (Codes(np.array([index]), x) for x in (None, refined(study, index)))
        bits, efficiency, curves = int(codes.bits[0]), codes.k[0] / NUM_DATA, []
        for snr_db in snrs_db:
            slots = fse.slot(Cell(h, h, 10 ** (-snr_db / 10)), first + bits, ideal=False)
            sinr_db = decibels(vp.effective_sinr(slots[bits].llr, bits))
            predicted = (x.goodput(first, sinr_db) for x in (fine, codes))
            curves.append(
                1 - np.mean([codes.decoded(first, first == 0, slots), *predicted], -1) / efficiency
            )
        picks = [np.arange(len(h)), *rng.integers(len(h), size=(RESAMPLES, len(h)))]
        decoded, *others = (
            np.array([crossing(snrs_db, x[:, own]) for own in picks])
            for x in np.swapaxes(curves, 0, 1)
        )
        gaps = (f"{x[0] - decoded[0]:+.2f} ± {1.96 * np.std(x - decoded):.2f}" for x in others)
        table.append(
            [f"{index}: {2**bits}-QAM, rate {efficiency / bits:.2f}", f"{decoded[0]:.1f}", *gaps]
        )
    header = ["MCS", "decoded, dB", "predicted less decoded", "the same with the shipped tables"]
    study.table("abstraction", header, table)


if __name__ == "__main__":
    main(run)
