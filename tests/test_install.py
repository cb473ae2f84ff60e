"""The package as a user gets it. Its dependencies are borrowed from this environment."""

import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest

import vp_sionna as vp

ROOT = Path(__file__).parents[1]


def run(*command, folder):
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


@pytest.mark.system
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_installed_command_sweeps_outside_the_checkout(tmp_path, route):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "vp_sionna", source / "vp_sionna", ignore=shutil.ignore_patterns("*.pyc")
    )
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--wheel", folder=source)
        (package,) = source.glob("dist/*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in ["init"], ["add", "."], ["commit", "--message", "Test"]:
            run(*git, *words, folder=source)
        package = f"git+{source.as_uri()}"

    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        package,
        folder=tmp_path,
    )
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.rmtree(source)

    assert str(site) in run(python, "-c", "import vp_sionna; print(vp_sionna)", folder=tmp_path)
    flags = [
        "--users",
        "2",
        "--precoder",
        "fse",
        "--snr",
        "0",
        "--mode",
        "graph",
        "--out",
        "ber.csv",
    ]
    run(python.with_name("vp-sionna"), "sweep", *flags, folder=tmp_path)
    assert vp.Results.load(tmp_path / "ber.csv").rows[0].stop == "precision"


def test_the_requirements_beside_sionna_2_are_all_but_sionna():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    listed = (ROOT / "requirements-beside-sionna2.txt").read_text().splitlines()[1:]
    assert listed == [line for line in dependencies if not line.startswith("sionna")]
