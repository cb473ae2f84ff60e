import shutil
import subprocess
import sys
from pathlib import Path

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


@pytest.mark.system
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
    assert lines[0] == "Link: 2 users, 2 antennas, QPSK, i.i.d. Rayleigh fading"
    assert "tracing" in run.stderr
    assert lines[1].startswith(("Sweeping 16 points on CPU:0", "Sweeping 16 points on GPU:0"))
    assert lines[-1] == "Wrote ber.csv and ber.png" and "100%|" in run.stderr
    assert len(lines) == 3 + ("--sampling importance" in run.stderr)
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
        ("--sampling importance --estimator count", "cannot serve"),
        ("--channels h.npy --axes user,antenna", "No such file"),
        ("--path-loss-db -3,0", "has 2 values"),
        ("--precoder thp:user_gains=1/2", "has 2 values"),
        ("--axes user,antenna", "name it with --channels"),
        ("--users 2,4,8 --antennas 4", "8 users need at least 8"),
        ("--users 1,4 --precoder fse:p=3", "exceeds the K = 2"),
        ("--users 1:20 --zeta-db 0:19", "400 links (20 num_users x 20 zeta_db)"),
        ("--k-factor-db 3 --channels h.npy --axes user,antenna", "a channel file replaces"),
        ("--snr 3 --ebno 3", "not allowed with"),
        ("--metric rate --plot a.png", "add --rate"),
        ("--metric ser --plot a.png", "add --measure ser"),
        ("--measure evm", "must be one of"),
        ("--zeta-db 10,-inf", "got -inf"),
        ("--snr inf", "got inf"),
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


def test_a_mismatched_results_file_is_refused_before_tensorflow_loads():
    shutil.copy(Path(__file__).parents[1] / "data/results-format-1.csv", "ber.csv")
    for words, named in [
        ("--users 3", "users = 2, not 3"),
        ("--users 2 --seed 5", "seed 1, not 5"),
        ("--users 2 --precoder thp --regularization 2", "regularization"),
    ]:
        run = run_without_tensorflow("sweep", "--out", "ber.csv", *words.split())
        assert run.returncode == 2 and named in run.stderr


@pytest.mark.usefixtures("no_gpu_note")
def test_a_quiet_sweep_still_says_which_link_it_understood(capsys):
    np.save("h.npy", reference.link(20, 2, 3)[1])
    words = ["--quiet", "--snr", "0", "--channels", "h.npy", "--axes", "batch,user,antenna"]
    assert (
        main(
            [*SMALL, *words, "--precoder", "fse:t=3,P=2,ordering=Sorted", "--bits-per-symbol", "4"]
        )
        == 0
    )
    link = "2 users, 3 antennas, 16-QAM, 20 channels x 2 users x 3 antennas from array in h.npy"
    assert capsys.readouterr().err == f"Link: {link}\n"
