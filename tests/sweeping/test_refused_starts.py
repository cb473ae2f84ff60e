"""A sweep that cannot work says so once, before it starts."""

import subprocess
import sys

import pytest

from vp_sionna.cli.main import main

SWEEP = 'vp.sweep("zf", 0, num_users=1, max_vectors=1000, workers=2, progress=False, out="ber.csv")'


def test_one_link_has_the_limit_of_a_grid(capsys):
    assert main(["sweep", "--precoder", "qrdm:M=1:1:200", "--snr", "0:0.1:20"]) == 2
    assert (
        "200 curves x 201 SNRs = 40200 points, past the limit of 10000" in capsys.readouterr().err
    )


@pytest.mark.system
def test_a_script_without_a_main_guard_gets_one_message(tmp_path):
    (tmp_path / "script.py").write_text(f"import vp_sionna as vp\n{SWEEP}\n")
    run = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert run.returncode == 1 and run.stderr.count("Traceback") == 1, run.stderr
    assert 'if __name__ == "__main__":' in run.stderr.splitlines()[-1], run.stderr
