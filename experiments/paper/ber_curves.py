"""The paper's 4x4 and 8x8 BER curves, with the linear and optimal ones."""

from experiments.common.readings import down_to, gap
from experiments.common.study import Study, main

CURVES = {
    "ZF": "zf",
    "MMSE": "mmse",
    "THP (T = 9)": "thp:T=9",
    "FSE-p1 (T = 9)": "fse:T=9,p=1",
    "FSE-p2 (T = 3)": "fse:T=3,p=2",
    "QRDM-E (T = 9)": "qrdm:T=9",
    "Sphere encoder": "se:ordering=sorted",  # The order changes its speed, not its result.
}
PUBLISHED_GAPS = {4: (7.4, 1.3), 8: (2.7, 1.2)}
TOP_SNR = {4: 30, 8: 24}


def run(study: Study) -> None:
    for users in study.size((4, 8), (4,)):
        size = f"{users}x{users}"
        results = study.sweep(
            f"ber_{size}",
            CURVES,
            [*range(0, 14, 2), *range(14, TOP_SNR[users] + 1)],
            num_users=users,
            regularization=2,
            rel_error=0.03,
            max_vectors=12_000_000 // users,
        )
        figure = down_to(results, 1e-6).plot()
        figure.axes[0].set(title=f"{size}, QPSK")
        study.figure(f"ber_{size}", figure)

        _, _, thp, _, fse, qrdm, _ = CURVES
        ahead, behind = PUBLISHED_GAPS[users]
        study.claim(f"{size} FSE-p2 ahead of THP, dB", ahead, gap(results, thp, fse))
        study.claim(f"{size} FSE-p2 behind QRDM-E, dB", behind, gap(results, fse, qrdm))


if __name__ == "__main__":
    main(run)
