"""The time to know one low BER to 10%: our sweep against the baseline under Sionna's sim_ber."""

import functools
import math
import time
from collections.abc import Callable

import numpy as np
from sionna import phy

import vp_sionna as vp
from experiments.benchmarks.baseline_link import baseline_link
from experiments.common.processes import in_new_process, timed_sweep
from experiments.common.study import Study, main
from experiments.common.timing import on_gpu, seconds

POINTS = [(4, 22), (8, 19)]  # (users, SNR in dB)
FIRST, RATIO = "our default sweep in a new process", "speed-up of that sweep"


def simulate(link: Callable, snr_db: float, size: int, num_vectors: int) -> float:
    batches = math.ceil(num_vectors / size)
    ber, _ = phy.utils.sim_ber(link, [float(snr_db)], size, batches, verbose=False)
    return float(ber[0])


def best_baseline(study: Study, users: int, snr_db: float) -> tuple[Callable, str]:
    """`simulate` with the baseline's best mode and batch size."""
    sizes = [size * (16 if on_gpu() else 1) // users for size in (16_000, 64_000, 128_000)]
    trials = []
    for mode in study.size(("graph", "xla"), ("graph",)):
        for size in study.size(sizes, [16]):
            link = baseline_link(users, size, mode, search=(3, 2))
            trial = functools.partial(simulate, link, snr_db, size)
            trial(1)
            work = functools.partial(trial, study.size(2 * sizes[-1], 1))
            trials.append((min(seconds(work) for _ in range(3)), f"{mode}, batch {size}", trial))
    _, setting, trial = min(trials, key=lambda entry: entry[0])
    return trial, setting


def run(study: Study) -> None:
    phy.config.seed = 1
    columns = {}
    for users, snr_db in study.size(POINTS, [(2, 10)]):
        baseline, setting = best_baseline(study, users, snr_db)
        options = {"num_users": users, "progress": False, "mode": study.size("xla", "graph")}
        sweep = functools.partial(vp.sweep, "fse", snr_db, **options)
        first_run, _ = in_new_process(timed_sweep, precoders="fse", snr_db=snr_db, num_users=users)
        sweep(max_vectors=1)
        sweep(max_vectors=1, estimator="count")
        runs: dict[str, list] = {"analytic": [], "count": [], "baseline": []}
        for estimator, repeats in ("analytic", study.size(9, 1)), ("count", 1):
            for seed in range(repeats):
                started = time.perf_counter()
                (row,) = sweep(estimator=estimator, seed=seed, max_vectors=10**9).rows
                runs[estimator].append((time.perf_counter() - started, row.vectors, row.ber))
        # Counting needs the same vectors whoever precodes them.
        started = time.perf_counter()
        ber = baseline(row.vectors)
        runs["baseline"].append((time.perf_counter() - started, row.vectors, ber))
        ours, counted, plain = (np.median(found, axis=0) for found in runs.values())
        describe = "{:.2f} s, {:,.0f} vectors, BER {:.1e}".format
        columns[f"{users}x{users} at {snr_db} dB"] = {
            "baseline under `sim_ber`": f"{describe(*plain)} ({setting})",
            "our sweep, compiled and counting": describe(*counted),
            "our sweep, compiled": describe(*ours),
            "kernel's share": f"{plain[0] / counted[0]:.1f}x",
            "estimator's share": f"{counted[0] / ours[0]:.1f}x",
            "speed-up once compiled": f"{plain[0] / ours[0]:.0f}x",
            FIRST: f"{first_run:.1f} s",
            RATIO: f"**{plain[0] / first_run:.0f}x**",
        }
    names = next(iter(columns.values()))
    table = [[name, *(column[name] for column in columns.values())] for name in names]
    study.table("time_to_precision", ["", *columns], table)
    cells = [f"{x[FIRST]}, {x[RATIO]} less than plain TensorFlow" for x in columns.values()]
    study.table(
        "headline_speed",
        ["FSE on two CPU cores", *columns],
        [["a BER near 10⁻⁵ to 10%, after the import", *cells]],
    )


if __name__ == "__main__":
    main(run)
