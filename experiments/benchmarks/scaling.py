"""Wall time and peak memory of the command, against the sweep's length and the link's size."""

import os
import subprocess
import sys
import time

import vp_sionna as vp
from experiments.common.study import Study, main
from experiments.common.timing import seconds


def command(flags: str) -> list[str]:
    """Wall time and peak host memory of `vp-sionna sweep` in a process of its own."""
    # A child's peak memory starts at its parent's, so a small launcher stands in between.
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, "
        "stdout=subprocess.DEVNULL); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    sweep = [sys.executable, "-m", "vp_sionna", "sweep", "--quiet", *flags.split()]
    started = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", launcher, *sweep]))
    gigabytes = peak / (1e9 if os.uname().sysname == "Darwin" else 1e6)
    return [f"`{flags or '(none)'}`", f"{time.perf_counter() - started:.0f}", f"{gigabytes:.2f}"]


def run(study: Study) -> None:
    fixed = "--precoder fse --snr 20 --rel-error 0 --max-vectors"
    flags = ["", "--precoder fse", f"{fixed} 1", f"{fixed} 3e6", f"{fixed} 3e7"]
    flags += ["--users 8 --max-vectors 1e4", "--users 32 --snr 10 --max-vectors 1e3"]
    table = [command(words) for words in study.size(flags, [f"{fixed} 1 --users 1 --mode graph"])]
    study.table(
        "whole_sweeps", ["flags of `vp-sionna sweep`", "wall time, s", "peak memory, GB"], table
    )

    table = []
    for users in study.size((2, 4, 8, 16, 32), (2,)):
        options = {"num_users": users, "rel_error": 0, "progress": False}
        options["mode"] = study.size(None, "graph")
        line: list = [f"{users}x{users}"]
        for name in "thp", "fse", "qrdm":
            count = study.size(4_000_000 // users**2, 10)

            def sweep(
                vectors: int = count, name: str = name, options: dict = options
            ) -> vp.Results:
                return vp.sweep(name, 20, max_vectors=vectors, **options)

            row = sweep(1).rows[0]
            line.append(f"{1e6 * sorted(seconds(sweep) for _ in range(3))[1] / count:.2f}")
        table.append([*line, row.mode, row.batch_size])
    study.table(
        "cost_by_size", ["link", "THP, µs per vector", "FSE", "QRDM-E", "mode", "batch"], table
    )


if __name__ == "__main__":
    main(run)
