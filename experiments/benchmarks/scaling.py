"""Wall time and peak memory of the command."""

import os
import subprocess
import sys
import time

from experiments.common.study import Study, main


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
    flags = ["", "--precoder fse", f"{fixed} 3e7", "--users 32 --snr 10 --max-vectors 1e3"]
    table = [command(words) for words in study.size(flags, [f"{fixed} 1 --users 1 --mode graph"])]
    study.table(
        "whole_sweeps", ["flags of `vp-sionna sweep`", "wall time, s", "peak memory, GB"], table
    )


if __name__ == "__main__":
    main(run)
