"""First runs and long runs of sweeps against release 69a3bac, which git must have."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from experiments.common.study import ROOT, Study, main

RELEASE = "69a3bac"
FIRST_RUNS = [
    (4, ["mmse", "thp", "fse", "qrdm"], 20),
    (8, ["fse:ordering=sorted", "qrdm:ordering=sorted"], 16),
    (16, ["fse"], 14),
]
LONG_RUN_VECTORS = {4: 5_000_000, 8: 1_500_000, 32: 20_000}
SERVER = """
import json, resource, sys, time
import keras, vp_sionna as vp
for line in sys.stdin:
    started = time.perf_counter()
    vp.sweep(**json.loads(line), progress=False)
    print(time.perf_counter() - started, resource.getrusage(0).ru_maxrss / 1e6, flush=True)
"""


class Sweeper:
    """A process that has imported TensorFlow and the package in `folder`."""

    def __init__(self, folder: Path, **environment: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", SERVER],
            cwd=folder,
            env={**os.environ, **environment},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def seconds(self, **options: Any) -> float:
        print(json.dumps(options), file=self._process.stdin, flush=True)
        seconds, self.gigabytes = map(float, self._process.stdout.readline().split())
        return seconds

    def close(self) -> None:
        self._process.communicate()


def first_runs(study: Study, folders: list[Path]) -> None:
    table = []
    for users, precoders, top in study.size(FIRST_RUNS, [(1, ["zf"], 0)]):
        options = {"precoders": precoders, "snr_db": list(range(0, top + 1, 2)), "num_users": users}
        times = []
        for folder in folders:
            sweeper = Sweeper(folder)
            times.append([sweeper.seconds(**options) for _ in range(2)])
            sweeper.close()
        (old, _), (new, again) = times
        sweep = f"{users}x{users}, `{' '.join(precoders)}`, 0:2:{top}"
        table.append([sweep, f"{old:.1f}", f"{new:.1f}", f"**{old / new:.1f}x**", f"{again:.1f}"])
    header = ["sweep", f"first run of {RELEASE}, s", "first run, s", "speed-up", "second run, s"]
    study.table("first_runs", header, table)


def late_start(study: Study) -> None:
    users, precoders, top = study.size(FIRST_RUNS[0], (1, ["zf"], 0))
    options = {"precoders": precoders, "snr_db": list(range(0, top + 1, 2)), "num_users": users}
    times = []
    for mode in "xla", None:
        sweeper = Sweeper(ROOT, VP_SIONNA_FORM="gpu")
        times.append(sweeper.seconds(**options, mode=mode))
        sweeper.close()
    cells = [*(f"{x:.1f}" for x in times), f"**{times[0] / times[1]:.1f}x**"]
    study.table("late_start", ["XLA at once, s", "the default, s", "speed-up"], [cells])


def long_runs(study: Study, folders: list[Path]) -> None:
    sweepers = [*map(Sweeper, folders), Sweeper(ROOT, TF_NUM_INTRAOP_THREADS="1")]
    table = []
    for users, vectors in study.size(LONG_RUN_VECTORS, {1: 10}).items():
        options = {"precoders": "fse", "snr_db": 20, "num_users": users, "rel_error": 0}
        rounds = [
            [sweeper.seconds(**options, max_vectors=vectors) for sweeper in sweepers]
            for _ in range(study.size(4, 2))
        ][1:]
        ratios = [statistics.median(times[0] / times[n] for times in rounds) for n in (1, 2)]
        cost = 1e6 * statistics.median(times[1] for times in rounds) / vectors
        cells = f"{cost:.2f}", *(f"**{ratio:.1f}x**" for ratio in ratios)
        table.append([f"{users}x{users}", f"{vectors:,}", *cells, f"{sweepers[1].gigabytes:.1f}"])
    for sweeper in sweepers:
        sweeper.close()
    header = ["link", "vectors", "µs per vector", "speed-up", "with one thread per op", "peak GB"]
    study.table("long_runs", header, table)


def run(study: Study) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if not study.quick:
            archive = subprocess.check_output(["git", "archive", RELEASE, "vp_sionna"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        folders = [study.size(Path(folder), ROOT), ROOT]
        first_runs(study, folders)
        long_runs(study, folders)
    late_start(study)


if __name__ == "__main__":
    main(run)
