"""Importance sampling against separate programs, plain sampling and double precision."""

import functools
import math
import time
from unittest import mock

import vp_sionna as vp
from experiments.common.references import deep_rows
from experiments.common.study import Study, main
from experiments.common.timing import seconds
from vp_sionna.backend.graphs import GraphCache
from vp_sionna.sampling import steps
from vp_sionna.sampling.importance import sampler as importance_sampler
from vp_sionna.sampling.scoring import Reception

TIMED = [("fse", 4, 30), ("se:reduction=lll", 4, 26), ("fse:reduction=lll", 8, 21)]
LINKS = {
    "`fse` 8x8, 18 dB": ("fse", 18, {"num_users": 8}),
    "`fse` 4x4, 16-QAM, 26 dB": ("fse", 26, {"num_bits_per_symbol": 4}),
    "`fse` 4x4, blocks of 4, 20 dB": ("fse", 20, {"block_length": 4}),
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

    table = []
    for seed, theirs in enumerate(deep_rows()[: study.size(None, 1)]):
        ours = measure(theirs.precoder, theirs.snr_db, seed=seed, max_vectors=40_000_000)
        case = f"`{theirs.precoder}` 4x4, {theirs.snr_db:g} dB"
        table.append(line(case, "reference", theirs.ber, theirs.standard_error, ours))
    for case, (name, snr_db, link) in study.size(LINKS, {}).items():
        plain = measure(name, snr_db, **link, sampling="plain", rel_error=0.03, seed=1)
        ours = measure(name, snr_db, **link, rel_error=0.03, seed=2)
        table.append(
            line(case, f"plain, {plain.vectors:,} vectors", plain.ber, standard_error(plain), ours)
        )
    for name, snr_db in study.size([("fse:reduction=lll", 30)], []):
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


class SquaredErrors(Reception):
    """In place of the errors. Their weighted mean gives the variance that plain sampling has."""

    def terms(self, measures: tuple[str, ...]) -> tuple:
        terms, *others = super().terms(measures)
        return {name: values**2 for name, values in terms.items()}, *others


def speed(study: Study) -> None:
    """The median time to 10%, adaptation included and compiling not, against plain sampling's."""
    table = []
    for name, users, snr_db in study.size(TIMED, [("thp", 1, 10)]):
        sweep = functools.partial(
            study.sweep, "importance_speed", name, snr_db, num_users=users, mode="xla"
        )
        sweep(sampling="importance", max_vectors=1)
        runs = []
        for seed in range(study.size(3, 1)):
            started = time.perf_counter()
            (row,) = sweep(sampling="importance", max_vectors=20_000_000, seed=seed).rows
            runs.append((time.perf_counter() - started, row))
        taken, row = sorted(runs, key=lambda run: run[0])[len(runs) // 2]
        vectors = 64_000_000 // users**2
        with (
            mock.patch.object(importance_sampler, "Reception", SquaredErrors),
            mock.patch.object(steps, "shared_graphs", GraphCache()),
        ):
            (second,) = sweep(sampling="importance", rel_error=0.15, max_vectors=4_000_000).rows
        squares = second.expected_errors / second.draws
        sweep(max_vectors=1)  # This compiles.
        rate = vectors / seconds(functools.partial(sweep, rel_error=0, max_vectors=vectors))
        needed = (1.96 / 0.1) ** 2 * squares / (2 * users * row.ber) ** 2
        cells = f"{row.ber:.1e}", f"{row.vectors:,}", f"{taken:.1f}", f"{needed / rate:.3g}"
        table.append(
            [f"`{name}` {users}x{users}, {snr_db} dB", *cells, f"**{needed / rate / taken:.3g}x**"]
        )
    header = ["case", "BER", "vectors", "time, s", "plain, s", "speed-up"]
    study.table("importance_speed", header, table)


if __name__ == "__main__":
    main(run, speed)
