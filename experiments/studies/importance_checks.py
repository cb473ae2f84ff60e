"""Importance sampling against separate programs, plain sampling and double precision."""

import csv
import math

import numpy as np

import vp_sionna as vp
from experiments.common.study import ROOT, Study, main

LINKS = {
    "`fse` 2x2, 26 dB": ("fse", 26, {"num_users": 2}),
    "`fse` 4x4, 20 dB": ("fse", 20, {}),
    "`thp` 4x6, 16 dB": ("thp", 16, {"num_antennas": 6}),
    "`fse` 8x8, 18 dB": ("fse", 18, {"num_users": 8}),
    "`fse` 4x4, 16-QAM, 26 dB": ("fse", 26, {"num_bits_per_symbol": 4}),
    "`fse` 4x4, ζ = 25 dB, 22 dB": ("fse", 22, {"zeta_db": 25}),
}


def standard_error(row: vp.Row) -> float:
    return (row.ber_high - row.ber_low) / 3.92


def run(study: Study) -> None:
    def measure(name: str, snr_db: float, **options: object) -> vp.Row:
        return study.sweep(
            "importance_check", name, snr_db, **{"sampling": "importance", **options}
        ).rows[0]

    def line(case: str, against: str, ber: float, error: float, ours: vp.Row) -> list[str]:
        score = (ours.ber - ber) / math.hypot(error, standard_error(ours))
        return [
            case,
            against,
            f"{ber:.3e}",
            f"{ours.ber:.3e}",
            f"{ours.vectors:,}",
            f"{score:+.1f}",
        ]

    with (ROOT / "tests/data/deep_ber.csv").open() as file:
        deep = list(csv.DictReader(file))[: study.size(None, 1)]
    table = []
    for seed, theirs in enumerate(deep):
        name = "se:reduction=lll" if theirs["precoder"] == "se" else theirs["precoder"]
        ours = measure(
            name, float(theirs["snr_db"]), seed=seed, rel_error=0.2 if "sorted" in name else 0.1
        )
        case = f"`{theirs['precoder']}` 4x4, {theirs['snr_db']} dB"
        table.append(
            line(case, "reference", float(theirs["ber"]), float(theirs["standard_error"]), ours)
        )
    for case, (name, snr_db, link) in study.size(LINKS, {}).items():
        plain = measure(name, snr_db, **link, sampling="plain", rel_error=0.05, seed=1)
        ours = measure(name, snr_db, **link, rel_error=0.05, seed=2)
        table.append(
            line(case, f"plain, {plain.vectors:,} vectors", plain.ber, standard_error(plain), ours)
        )
    for name, snr_db in study.size([("fse:reduction=lll", 30), ("thp", 60)], []):
        double, ours = (
            measure(name, snr_db, precision=p, rel_error=0.05) for p in ("double", "single")
        )
        table.append(
            line(
                f"`{name}` 4x4, {snr_db} dB",
                "double precision",
                double.ber,
                standard_error(double),
                ours,
            )
        )
    header = ["case", "against", "its BER", "importance", "vectors", "standard errors apart"]
    study.table("importance_checks", header, table)


def coverage(study: Study) -> None:
    """How often the interval holds the reference's BER, with the stop rule in play."""
    table, seeds = [], range(study.size(100, 1))
    cases = [("thp", 40, 2.476e-6, 0.2), ("fse", 30, 1.147e-7, 0.5)]
    for name, snr_db, ber, rel_error in study.size(cases, cases[:1]):
        options = {"sampling": "importance", "rel_error": rel_error}
        rows = [
            study.sweep("importance_coverage", name, snr_db, seed=s, **options).rows[0]
            for s in seeds
        ]
        covered = np.mean([row.ber_low <= ber <= row.ber_high for row in rows])
        table.append(
            [
                f"`{name}`",
                snr_db,
                rel_error,
                f"{np.median([row.vectors for row in rows]):,.0f}",
                f"{covered:.0%}",
            ]
        )
    study.table(
        "importance_coverage",
        ["precoder, 4x4", "SNR, dB", "rel_error", "median vectors", "covered"],
        table,
    )


if __name__ == "__main__":
    main(run, coverage)
