import errno
import os
import random
import signal
import subprocess
import sys
import time

import pytest

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep, tallies
from vp_sionna.results import files


@pytest.fixture
def out(tmp_path):
    return tmp_path / "ber.csv"


def test_more_precision_points_and_precoders_add_to_the_file(out):
    small_sweep("fse", [6, 18], rel_error=0.3, out=out)
    small_sweep("thp", [12], rel_error=0.2, out=out, batch_size=None, mode=None)
    grown = small_sweep(["fse", "thp"], [6, 12, 18], rel_error=0.05, out=out)
    assert grown == vp.Results.load(out) == small_sweep(["fse", "thp"], [6, 12, 18], rel_error=0.05)
    assert tallies(small_sweep("thp", 6, rel_error=0.5, out=out)) == tallies(grown)


def test_a_larger_budget_goes_on_from_the_middle_of_a_batch(out):
    small_sweep(rel_error=0, max_vectors=730, out=out)
    resumed = tallies(small_sweep(rel_error=0, max_vectors=2100, out=out))
    for key, tally in tallies(small_sweep(rel_error=0, max_vectors=2100)).items():
        assert resumed[key] == pytest.approx(tally, rel=1e-12)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 2}, "seed 1, not 2"),
        ({"regularization": 2}, "regularization"),
        ({"estimator": "count"}, "estimator"),
        ({"precoders": {"fse": "fse:p=1"}}, "definition"),
        ({"precoders": "thp", "num_antennas": 3}, "antennas = 2, not 3"),
        ({"zeta_db": 20}, "zeta_db"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(out, change, named):
    small_sweep(out=out)
    before = out.read_bytes()
    with pytest.raises(FileExistsError, match=f"{named}.*--overwrite"):
        small_sweep(out=out, **change)
    assert out.read_bytes() == before


def test_a_changed_channel_set_is_noticed(out):
    h = reference.link(50, 2)[1]
    small_sweep(channels=vp.load_channels(h, "batch,user,antenna"), out=out)
    h[7, 0, 0] += 1e-3
    with pytest.raises(FileExistsError, match="the channels have changed"):
        small_sweep(channels=vp.load_channels(h, "batch,user,antenna"), out=out)


def test_a_foreign_or_edited_file_is_replaced_only_when_asked(out):
    out.write_text("my notes")
    with pytest.raises(FileExistsError, match="no header row"):
        small_sweep(out=out)
    assert out.read_text() == "my notes"
    small_sweep(out=out, overwrite=True)
    out.write_text(f"My title\n{out.read_text()}")
    with pytest.raises(FileExistsError, match="saved again by another program"):
        small_sweep(out=out)


def test_a_second_sweep_on_one_file_is_turned_away(out):
    with files.exclusive(out):
        command = [sys.executable, "-m", "vp_sionna", "sweep", "--out", out, "--overwrite"]
        other = subprocess.run(command, capture_output=True, text=True)
    assert other.returncode == 2 and "another sweep is writing" in other.stderr


def test_a_full_disk_leaves_the_file_whole(out, monkeypatch):
    saved = small_sweep(rel_error=0.3, out=out)

    def no_room(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", no_room)
        with pytest.raises(OSError, match="No space left.*as it was last saved"):
            small_sweep(rel_error=0.05, out=out)
    assert vp.Results.load(out) == saved
    assert not list(out.parent.glob("*.tmp"))
    assert small_sweep(rel_error=0.05, out=out) == small_sweep(rel_error=0.05)


@pytest.mark.system
def test_a_sweep_killed_at_random_moments_ends_with_the_counts_of_an_unbroken_one(out):
    command = [sys.executable, "-m", "vp_sionna", "sweep", "--out", out, "--quiet", "--users", "2"]
    command += ["--precoder", "fse", "--precoder", "thp", "--snr", "0:3:30", "--mode", "graph"]
    command += ["--batch-size", "500", "--rel-error", "0.02", "--max-vectors", "400000"]
    moments, vectors = random.Random(0), []
    for stop in signal.SIGKILL, signal.SIGINT, signal.SIGKILL:
        before = out.read_bytes() if out.exists() else None
        process = subprocess.Popen(
            command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
        )
        while process.poll() is None and (out.read_bytes() if out.exists() else None) == before:
            time.sleep(0.01)
        time.sleep(moments.uniform(0, 0.4))
        process.send_signal(stop)
        assert process.wait(60) == (130 if stop == signal.SIGINT else -stop)
        rows = vp.Results.load(out).rows
        assert any(row.stop == "unfinished" for row in rows)
        vectors.append(sum(row.vectors for row in rows))
    assert vectors == sorted(set(vectors))
    subprocess.run(command, check=True, capture_output=True)
    unbroken = small_sweep(["fse", "thp"], range(0, 31, 3), rel_error=0.02, max_vectors=400_000)
    assert vp.Results.load(out) == unbroken
