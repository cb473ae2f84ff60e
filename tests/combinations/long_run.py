"""`make combinations`: rounds of fresh processes, as XLA never unmaps what it has compiled."""

import collections
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

ROUNDS_PER_SIZE = 2


def main(seed, size, torch_python, processes="2"):
    runs = [
        [sys.executable, "-m", "pytest", "--numprocesses", processes, "tests/combinations"],
        [torch_python, "-m", "pytest", "tests/sionna2/test_combinations.py"],
    ]
    outcomes, has_failed = collections.defaultdict(collections.Counter), False
    for number in range(max(1, round(float(size) * ROUNDS_PER_SIZE))):
        environment = os.environ | {"COMBINATIONS_ROUND": f"{seed}-{number}"}
        for command in runs:
            with tempfile.TemporaryDirectory() as folder:
                report = Path(folder) / "report.xml"
                flags = ["--quiet", "--tb=short", f"--junitxml={report}"]
                has_failed |= subprocess.run(command + flags, env=environment).returncode != 0
                for test in ElementTree.parse(report).iter("testcase") if report.exists() else ():
                    outcome = test[0].tag if len(test) else "passed"
                    outcomes[test.get("name").partition("[")[0]][outcome] += 1
    for law, counts in sorted(outcomes.items()):
        print(f"{counts.total():6} {law}:", ", ".join(f"{n} {x}" for x, n in counts.items()))
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
