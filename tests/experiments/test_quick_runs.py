import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.common import readings

ROOT = Path(__file__).parents[2]
SCRIPTS = {
    "paper": "ber_4x4 p1_vs_p2 imperfect_csi ber_vs_candidates csi_bound paper error_floors",
    "studies": "sorted_order coded_link ofdm_umi realistic_links",
    "benchmarks": "hardware throughput table_mode time_to_precision first_runs",
    "benchmarks.gpu_cost": "gpu_cost",
    "studies.importance_checks": "importance_checks importance_speed",
    "studies.interval_coverage": "coverage",
    "benchmarks.dask_overhead": "dask_overhead",
}


@pytest.mark.system
@pytest.mark.parametrize("script", SCRIPTS)
def test_quick_mode_writes_what_the_docs_show(script, tmp_path):
    command = [sys.executable, "-m", f"experiments.{script}", "--quick", "--out", tmp_path]
    subprocess.run(command, check=True, cwd=ROOT)
    written = {path.stem for path in tmp_path.iterdir() if path.suffix in (".png", ".md")}
    docs = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    shown = set(re.findall(r"(?:<!-- table: |figures/)(\w+)", docs))
    assert set(SCRIPTS[script].split()) <= written <= shown


def test_readings_of_a_curve_of_known_slope():
    def curve(shift_db):
        snr_db = np.arange(0, 40, 3.0)
        ber = 10 ** (-2 * (snr_db - shift_db) / 10)
        return {"snr_db": snr_db, "ber": ber, "ber_low": ber / 10**0.02, "ber_high": ber * 10**0.02}

    assert readings.crossing(curve(0)) == pytest.approx((20, 19.9, 20.1))
    assert readings.gap(curve(1.5), curve(0)) == pytest.approx(
        (1.5, 1.5 - 0.02**0.5, 1.5 + 0.02**0.5)
    )
    assert readings.slope(curve(0), 1e-3, 1e-5)[0] == pytest.approx(2)
    assert np.isnan(readings.crossing(curve(0), 1e-20)[0])
