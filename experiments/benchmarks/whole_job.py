"""The sweep of `make demo`, from the command to the plot, beside plain TensorFlow.

Each job is a new process. It runs its sweep a second time, which then only computes. What the
first sweep takes beyond that and its tracing counts as compiling.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import vp_sionna as vp
from experiments.common.study import ROOT, Study, main

DEMO = "--users 4 --antennas 4 --snr 0:2:24 --precoder mmse --precoder thp"
DEMO += " --precoder fse:T=3,p=2 --precoder qrdm:T=9,M=9"
TOKEN = "--users 4 --snr 0 --precoder thp --batch-size 16 --max-vectors 16"
PHASES = ["import", "tracing", "compiling", "computing"]


def phases(job: str, arguments: list[str], form: str = "") -> dict[str, float]:
    command = [sys.executable, Path(__file__).with_name("job_phases.py"), job, *arguments]
    environment = {**os.environ, "VP_SIONNA_FORM": form, "PYTHONPATH": str(ROOT)}
    output = subprocess.check_output(command, env=environment, cwd=ROOT, text=True)
    return json.loads(output.splitlines()[-1])


def run(study: Study) -> None:
    table, out = [], study.folder / "demo.csv"
    flags = [*study.size(DEMO, TOKEN).split(), "--out", str(out), "--overwrite", "--quiet"]
    flags += ["--plot", str(study.folder / "demo.pdf")]
    for form in study.size(["cpu", "gpu"], ["gpu"]):
        found = phases("command", flags, form)
        cells = [f"{found[name]:.1f}" for name in [*PHASES, "rest"]]
        kept = sum(row.vectors for row in vp.Results.load(out).rows)
        whole = f"**{found['whole']:.1f}**"
        table.append([f"{form.upper()} form", *cells, whole, f"{found['vectors'] / kept:.2f}"])
    found = phases("baseline", [str(out)])
    cells = [f"{found[name]:.1f}" for name in PHASES]
    table.append(["plain TensorFlow", *cells, "", f"**{found['whole']:.1f}**", ""])
    header = ["job", *(f"{name}, s" for name in [*PHASES, "rest", "whole"])]
    study.table("whole_job", [*header, "computed / kept vectors"], table)


if __name__ == "__main__":
    main(run)
