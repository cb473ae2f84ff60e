import subprocess
import sys

import numpy as np
import pytest

import vp_sionna as vp
from tests import reference
from vp_sionna.cli.main import main

SMALL = ["sweep", "--users", "2", "--mode", "graph", "--batch-size", "500", "--max-vectors", "2e3"]
WITHOUT_TENSORFLOW = """
import sys
sys.modules["tensorflow"] = sys.modules["keras"] = None
from vp_sionna.cli.main import main
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_without_tensorflow(*words):
    return subprocess.run(
        [sys.executable, "-c", WITHOUT_TENSORFLOW, *words], capture_output=True, text=True
    )


def test_a_normal_run_prints_a_table_the_device_and_no_noise():
    words = [*SMALL, "--snr", "-4:2:0,7", "--out", "ber.csv", "--plot", "ber.png"]
    run = subprocess.run(
        [sys.executable, "-m", "vp_sionna", *words],
        capture_output=True,
        text=True,
        env={},
        check=True,
    )
    assert len(run.stdout.splitlines()) == 1 + 4 * 4
    lines = [line for line in run.stderr.splitlines() if line and "%|" not in line]
    assert lines[0].startswith(("Sweeping 16 points on CPU:0", "Sweeping 16 points on GPU:0"))
    assert lines[1:] == ["Wrote ber.csv and ber.png"] and "100%|" in run.stderr
    assert list(vp.Results.load("ber.csv").curve("thp")["snr_db"]) == [-4, -2, 0, 7]


def test_help_plot_and_merge_need_no_tensorflow(tmp_path):
    for seed in "12":
        assert main([*SMALL, "--precoder", "thp", "--seed", seed, "--out", f"{seed}.csv"]) == 0
    assert "--rel-error" in run_without_tensorflow("sweep", "--help").stdout
    assert run_without_tensorflow("merge", "1.csv", "2.csv", "--out", "all.csv").returncode == 0
    assert run_without_tensorflow("plot", "all.csv", "--out", "all.pdf").returncode == 0
    assert vp.Results.load("all.csv").rows[0].seed == "1|2"
    assert (tmp_path / "all.pdf").read_bytes().startswith(b"%PDF")
    assert "same draws twice" in run_without_tensorflow("merge", "all.csv", "1.csv").stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--users 5 --antennas 4", "more users than antennas"),
        ("--users 100", "limit of 64"),
        ("--bits-per-symbol 3", "square QAM"),
        ("--precoder dpc", "unknown precoder 'dpc'; choose from zf"),
        ("--precoder fse:M=3", "option 'M=3'"),
        ("--precoder fse:T=4", "must be odd"),
        ("--precoder fse:p=9", "exceeds the K = 8"),
        ("--precoder fse:T=9,p=8", "exceed the limit"),
        ("--precoder thp --precoder thp", "two curves"),
        ("--snr 0:24:2:1", "start:step:stop"),
        ("--snr 10:2:0", "gives no values"),
        ("--regularization -1", "regularization"),
        ("--max-vectors 0", "max_vectors"),
        ("--out missing/ber.csv", "create the folder"),
        ("--out .", "not a writable file"),
        ("--plot ber.jpg", ".png, .pdf or .svg"),
        ("--out a.png --plot a.png", "would replace the results"),
        ("--channels h.npy", "--axes"),
        ("--channels h.npy --axes user,antenna", "No such file"),
        ("--axes user,antenna", "name it with --channels"),
    ],
)
def test_bad_flags_are_named_before_tensorflow_loads(words, message):
    run = run_without_tensorflow("sweep", *words.split())
    assert run.returncode == 2 and message in run.stderr and "Traceback" not in run.stderr


@pytest.mark.filterwarnings("default")
def test_a_channel_file_is_swept_with_its_warning_and_coverage(capsys):
    h = 1e-5 * reference.link(20, 3)[1]
    np.save("h.npy", h.T)
    words = [*SMALL, "--precoder", "zf", "--snr", "5", "--channels", "h.npy"]
    words += ["--axes", "antenna,user,batch", "--select-users", "0,2"]
    assert main(words) == 0
    assert "warning: the channels have mean power" in capsys.readouterr().err
    assert main([*words, "--normalize-channels"]) == 0
    captured = capsys.readouterr()
    assert "warning" not in captured.err and "this set of 20 channels only" in captured.out
    h[:, 2] = h[:, 0]
    np.save("h.npy", h.T)
    assert main([*words, "--normalize-channels", "user"]) == 1
