"""Results survive long cells, file systems without locks, and a notebook that has not plotted."""

import base64
import csv
import dataclasses
import errno
import fcntl
import io
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import nbclient
import nbformat
import numpy as np
import pytest

import vp_sionna as vp
from tests.helpers import small_sweep
from vp_sionna.results import files

EXAMPLE = Path(__file__).parents[1] / "data/results-format-3.csv"
KILLED_WRITER = """
import fcntl, os, pathlib, signal, socket, sys
def refuse(*_):
    raise OSError(int(sys.argv[2]), "no locks here")
fcntl.flock, socket.gethostname = refuse, lambda: sys.argv[3]
from vp_sionna.results import files
with files.exclusive(pathlib.Path(sys.argv[1])):
    os.kill(os.getpid(), signal.SIGTERM)
"""


def test_a_long_definition_loads_and_the_limit_of_csv_stays(tmp_path):
    limit, row = csv.field_size_limit(), vp.Results.load(EXAMPLE).rows[0]
    saved = vp.Results([dataclasses.replace(row, definition="Table " + "7" * limit)])
    saved.save(tmp_path / "ber.csv")
    assert vp.Results.load(tmp_path / "ber.csv") == saved
    assert csv.field_size_limit() == limit


@pytest.mark.system
def test_a_precoder_with_8000_numbers_in_its_config_resumes(tmp_path):
    class Table(vp.THPPrecoder):
        def __init__(self, values, **options):
            super().__init__(**options)
            self.values = values

    layer, out = Table(np.random.default_rng(1).random(8000).tolist()), tmp_path / "ber.csv"
    small_sweep(layer, 10, rel_error=0, max_vectors=500, out=out)
    resumed = small_sweep(layer, 10, rel_error=0, max_vectors=1000, out=out)
    assert resumed.rows[0].vectors == 1000 and vp.Results.load(out) == resumed


def killed_while_writing(out, monkeypatch, code, host):
    def refuse(*_):
        raise OSError(code, "no locks here")

    run = subprocess.run([sys.executable, "-c", KILLED_WRITER, out, str(code), host])
    assert run.returncode == -signal.SIGTERM
    monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.mark.system
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_the_lock_of_a_killed_sweep_on_another_node_is_named(tmp_path, monkeypatch, code):
    out, results = tmp_path / "ber.csv", vp.Results.load(EXAMPLE)
    killed_while_writing(out, monkeypatch, code, "another-node")
    with pytest.raises(BlockingIOError, match="was killed") as caught:
        results.save(out)
    Path(re.search("delete (.*);", str(caught.value))[1]).unlink()
    results.save(out)
    assert vp.Results.load(out) == results


@pytest.mark.system
def test_the_lock_of_a_killed_sweep_on_this_node_is_taken_over(tmp_path, monkeypatch):
    out = tmp_path / "ber.csv"
    killed_while_writing(out, monkeypatch, errno.ENOSYS, socket.gethostname())
    with files.exclusive(out), pytest.raises(BlockingIOError):
        vp.Results.load(EXAMPLE).save(out)


@pytest.mark.system
def test_the_first_plot_of_a_notebook_is_one_picture_and_so_is_a_later_one():
    plot = f"import vp_sionna as vp\nvp.Results.load({str(EXAMPLE)!r}).plot()"
    sources = plot, "import matplotlib.pyplot as plt\nplt.close(plt.figure())", plot
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(notebook)
    for cell in notebook.cells[::2]:
        (shown,) = [output.data for output in cell.outputs if "data" in output]
        pixels = matplotlib.image.imread(io.BytesIO(base64.b64decode(shown["image/png"])))
        assert pixels.shape[1] > 400 and pixels.std() > 0.01
