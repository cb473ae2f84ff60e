"""FSE's sweep against the baseline under Sionna's `sim_ber`, at several BERs.

The kernel and compiling set the vectors per second, and the estimator sets how many vectors a BER
needs.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sionna import phy

import vp_sionna as vp
from experiments.benchmarks.baseline_link import baseline_link
from experiments.common.processes import in_new_process, timed_sweep
from experiments.common.study import Study, main
from experiments.common.timing import on_gpu, seconds

SNRS_DB = {4: (16, 19, 22), 8: (15, 17, 19)}  # By users. The BERs are near 1e-3, 1e-4 and 1e-5.
REPEATS = 3
Job = Callable[[float], int]
"""It counts errors at an SNR in dB, and returns the number of vectors that it simulated."""


class Measured(NamedTuple):
    """One link at one SNR. Rates are in vectors per second, and all of them count errors."""

    ber: float
    baseline_rate: float
    uncompiled_rate: float
    compiled_rate: float
    counted_vectors: int
    analytic_vectors: int
    default_seconds: float

    @property
    def uncompiled_gain(self) -> float:
        return self.uncompiled_rate / self.baseline_rate

    @property
    def compiled_gain(self) -> float:
        return self.compiled_rate / self.baseline_rate

    def cells(self) -> dict[str, str]:
        baseline_seconds = self.counted_vectors / self.baseline_rate
        return {
            "BER": f"{self.ber:.1e}",
            "baseline, 1000 vectors/s": f"{self.baseline_rate / 1000:,.0f}",
            "ours uncompiled, 1000 vectors/s": f"{self.uncompiled_rate / 1000:,.0f}",
            "ours compiled, 1000 vectors/s": f"{self.compiled_rate / 1000:,.0f}",
            "**gain of the kernel**": f"{self.uncompiled_gain:.1f}x",
            "**gain of compiling**": f"{self.compiled_rate / self.uncompiled_rate:.1f}x",
            "both together": f"{self.compiled_gain:.1f}x",
            "vectors that counting needs": f"{self.counted_vectors:,}",
            "vectors that the analytic estimator needs": f"{self.analytic_vectors:,}",
            "**gain of the estimator**": f"{self.counted_vectors / self.analytic_vectors:.1f}x",
            "baseline's time to 10%, s": f"{baseline_seconds:.2f}",
            "our default sweep's time to 10%, s": f"{self.default_seconds:.2f}",
            "ratio of these times": f"{baseline_seconds / self.default_seconds:.1f}x",
        }


def rate(job: Job, snr_db: float) -> float:
    vectors = []
    taken = seconds(lambda: vectors.append(job(snr_db)))
    return vectors[0] / taken


def baseline_job(users: int, batch_size: int, mode: str) -> Callable[[int, float], int]:
    link = baseline_link(users, batch_size, mode, search=(3, 2))

    def job(vectors: int, snr_db: float) -> int:
        batches = math.ceil(vectors / batch_size)
        phy.utils.sim_ber(link, [float(snr_db)], batch_size, batches, verbose=False)
        return batches * batch_size

    job(1, 0)  # This traces and compiles.
    return job


def best_baseline(study: Study, users: int, vectors: int) -> tuple[Job, str]:
    """Return the baseline in its fastest mode and batch size, and the name of that setting."""
    scale = 16 if on_gpu() else 1
    sizes = study.size([x * scale // users for x in (16_000, 64_000, 128_000)], [16])
    modes = study.size(("graph", "xla"), ("graph",))
    jobs = {f"{x}, {size}": baseline_job(users, size, x) for x in modes for size in sizes}

    def trial_rate(setting: str) -> float:
        trial = functools.partial(jobs[setting], sizes[-1])
        return max(rate(trial, 10) for _ in range(study.size(2, 1)))

    best = max(jobs, key=trial_rate)
    return functools.partial(jobs[best], vectors), best


def our_row(users: int, mode: str, snr_db: float, vectors: int, rel_error: float) -> vp.Row:
    options = {"estimator": "count", "rel_error": rel_error, "max_vectors": vectors}
    return vp.sweep("fse", snr_db, num_users=users, mode=mode, progress=False, **options).rows[0]


def our_job(users: int, mode: str, vectors: int) -> Job:
    def job(snr_db: float) -> int:
        return our_row(users, mode, snr_db, vectors, rel_error=0).vectors

    job(0)  # This traces and compiles.
    return job


def measure(study: Study, users: int, snr_db: float, jobs: list[Job]) -> Measured:
    repeats = range(study.size(REPEATS, 1))
    # The rivals take turns, because the machine's speed drifts.
    rates = np.median([[rate(job, snr_db) for job in jobs] for _ in repeats], axis=0)
    counted = our_row(users, study.size("xla", "graph"), snr_db, 10**9, rel_error=0.1)
    sweep = {"precoders": "fse", "snr_db": snr_db, "num_users": users}
    defaults = [in_new_process(timed_sweep, seed=seed, **sweep) for seed in repeats]
    rows = [results.rows[0] for _, results in defaults]
    return Measured(
        float(np.median([row.ber for row in rows])),
        *rates,
        counted_vectors=counted.vectors,
        analytic_vectors=int(np.median([row.vectors for row in rows])),
        default_seconds=float(np.median([taken for taken, _ in defaults])),
    )


def run(study: Study) -> None:
    phy.config.seed = 1
    columns = {}
    for users, snrs_db in study.size(SNRS_DB, {2: [10]}).items():
        vectors = study.size(3_072_000 * (16 if on_gpu() else 1) // users**2, 16)
        baseline, setting = best_baseline(study, users, vectors)
        # Faster code gets more vectors, so that each timing lasts long enough.
        uncompiled = our_job(users, "graph", 2 * vectors)
        compiled = our_job(users, study.size("xla", "graph"), 10 * vectors)
        points = [measure(study, users, x, [baseline, uncompiled, compiled]) for x in snrs_db]
        for snr_db, point in zip(snrs_db, points):
            cells = point.cells() | {"baseline's mode and batch": setting}
            columns[f"{users}x{users}, {snr_db} dB"] = cells
    names = next(iter(columns.values()))
    table = [[name, *(column[name] for column in columns.values())] for name in names]
    study.table("time_to_precision", ["", *columns], table)


if __name__ == "__main__":
    main(run)
