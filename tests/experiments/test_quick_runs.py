import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = {
    "paper": "ber_4x4 p1_vs_p2 imperfect_csi ber_vs_candidates csi_bound paper error_floors",
    "studies": "ber_overview tradeoff which_precoder coded_link rate ofdm_rates link_throughput "
    "other_links headline_throughput abstraction csi_requirements csi_rates",
    "benchmarks": "hardware throughput table_mode time_to_precision whole_job peak_memory csi_cost",
    "benchmarks.gpu_cost": "gpu_cost",
    "studies.importance_checks": "importance_checks importance_speed",
    "studies.interval_coverage": "coverage",
    "studies.weighted_coverage": "weighted_coverage",
    "benchmarks.dask_overhead": "dask_overhead",
}


@pytest.mark.system
@pytest.mark.parametrize("script", SCRIPTS)
def test_quick_mode_writes_what_the_docs_show(script, tmp_path):
    command = [sys.executable, "-m", f"experiments.{script}", "--quick", "--out", tmp_path]
    subprocess.run(command, check=True, cwd=ROOT)
    written = {path.stem for path in tmp_path.iterdir() if path.suffix in (".png", ".md")}
    docs = "".join(
        page.read_text("utf-8") for page in [*ROOT.glob("docs/*.md"), ROOT / "README.md"]
    )
    shown = set(re.findall(r"(?:<!-- table: |figures/)(\w+)", docs))
    assert set(SCRIPTS[script].split()) <= written <= shown
