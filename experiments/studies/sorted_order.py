"""Sorted against natural order and the optimum, and the pivot rule that suits QRDM-E."""

import vp_sionna as vp
from experiments.common.readings import down_to, gap, needed
from experiments.common.study import Study, main, panels, with_interval

CURVES = {
    "THP": "thp",
    "THP, sorted": "thp:ordering=sorted",
    "FSE-p2": "fse",
    "FSE-p2, sorted": "fse:ordering=sorted",
    "QRDM-E": "qrdm",
    "QRDM-E, sorted": "qrdm:ordering=sorted",
    "Sphere encoder": "se:ordering=sorted",
}


class PivotedQRDM(vp.QRDMPrecoder):
    """QRDM-E whose first `num_largest` levels take the largest diagonal of R."""

    def __init__(self, num_largest: int, **options: object) -> None:
        super().__init__(**{**options, "ordering": "sorted"})
        self.num_largest = num_largest

    def num_largest_pivots(self) -> int:
        return self.num_largest


def run(study: Study) -> None:
    figure, axes = panels(2)
    gaps, rules = [], []
    for ax, users in zip(axes, study.size((4, 8), (2,))):
        size = f"{users}x{users}"
        snr_db = [*range(8, 14, 2), *range(14, 21), *range(22, 29 if users == 4 else 23, 2)]
        options = {"num_users": users, "rel_error": 0.02, "max_vectors": 6_000_000 // users}
        results = study.sweep(f"sorted_{size}", CURVES, snr_db, **options)
        down_to(results, 1e-6).plot(ax=ax)
        ax.set(title=f"{size}, QPSK")
        for label in CURVES:
            behind = [gap(results, label, other) for other in ("QRDM-E", "Sphere encoder")]
            gaps.append(
                [
                    size,
                    label,
                    with_interval(needed(results, label)),
                    *(f"{b[0]:+.2f}" for b in behind),
                ]
            )

        # On shared draws, ratios to the optimum are far sharper than the single intervals.
        counts = study.size((0, 1, 2, 3, 4, 2 * users), (1,))
        rivals = {f"largest {count}": PivotedQRDM(count) for count in counts}
        rivals |= {"natural": "qrdm", "optimum": "se:ordering=sorted"}
        snr_db, options = 18 if users == 4 else 16, {**options, "rel_error": 0}
        *rows, optimum = study.sweep(f"qrdm_rules_{size}", rivals, snr_db, **options).rows
        rules.append([f"{size}, {snr_db} dB", *(f"{row.ber / optimum.ber:.4f}" for row in rows)])
    study.figure("sorted_order", figure)
    header = ["link", "precoder", "SNR at 1e-4, dB", "behind QRDM-E, dB", "behind the optimum, dB"]
    study.table("sorted_order", header, gaps)
    study.table("qrdm_rules", ["link", *map(str, counts[:-1]), "all", "natural order"], rules)


if __name__ == "__main__":
    main(run)
