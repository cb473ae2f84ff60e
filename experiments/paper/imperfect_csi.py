"""The paper's figure of BER with a CSI error 25 dB below the channel, at 4x4."""

import numpy as np

import vp_sionna as vp
from experiments.common.readings import gap
from experiments.common.study import Study, main, panels, with_interval

CURVES = {"THP": "thp:T=9", "FSE-p2": "fse:T=3,p=2", "QRDM-E": "qrdm:T=9"}
PUBLISHED_LOSS = {"QRDM-E": 1, "FSE-p2": 1.5}
SNR_DB = [*range(0, 16, 2), *range(16, 24), *range(24, 37, 2)]


def run(study: Study) -> None:
    figure, (ax,) = panels()
    rows = []
    for case, zeta_db in {"perfect CSI": None, "ζ = 25 dB": 25}.items():
        results = study.sweep(
            f"csi_zeta_{zeta_db}",
            {f"{name}, {case}": spec for name, spec in CURVES.items()},
            [snr for snr in SNR_DB if zeta_db or snr <= 24],
            zeta_db=zeta_db,
            regularization=2,
            rel_error=0.03,
            max_vectors=3_000_000,
        )
        results.plot(ax=ax)
        rows += results.rows
    study.figure("imperfect_csi", figure)

    both = vp.Results(rows)
    for name, published in PUBLISHED_LOSS.items():
        loss = gap(both, f"{name}, ζ = 25 dB", f"{name}, perfect CSI")
        study.claim(f"4x4 loss of {name} at ζ = 25 dB, dB", published, loss)
    thp = both.curve("THP, ζ = 25 dB")
    lowest = np.nanargmin(thp["ber"])
    floor = with_interval([thp[column][lowest] for column in ("ber", "ber_low", "ber_high")], ".2e")
    study.claims.append(("4x4 least BER of THP at ζ = 25 dB", "a floor", floor, "-"))


if __name__ == "__main__":
    main(run)
