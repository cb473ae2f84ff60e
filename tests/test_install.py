"""The package as a user gets it. Its dependencies are borrowed from this environment."""

import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

import vp_sionna as vp
from vp_sionna import gpu_advice

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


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


def requirements(name):
    lines = [line.partition("#")[0].strip() for line in (ROOT / name).read_text().splitlines()]
    return [Requirement(line) for line in lines if line]


def test_the_requirements_beside_sionna_2_lack_sionna_and_need_a_newer_tensorflow():
    ours = {x.name: x.specifier for x in map(Requirement, PROJECT["dependencies"])}
    listed = {x.name: x.specifier for x in requirements("requirements-beside-sionna2.txt")}
    assert list(listed.pop("tensorflow").filter(["2.20", "2.21", "2.22"])) == ["2.22"]
    del ours["tensorflow"], ours["sionna-no-rt"]
    assert listed == ours


@pytest.mark.parametrize(
    ("system", "machine"),
    [("linux", "x86_64"), ("linux", "aarch64"), ("win32", "AMD64"), ("darwin", "arm64")],
)
def test_the_gpu_extra_needs_tensorflow_2_22_and_is_empty_without_cuda(system, machine):
    (extra,) = map(Requirement, PROJECT["optional-dependencies"]["gpu"])
    assert list(extra.specifier.filter(["2.19", "2.20", "2.21", "2.22"])) == ["2.22"]
    assert extra.specifier == Requirement(gpu_advice.GPU_REQUIREMENT).specifier
    applies = extra.marker.evaluate({"sys_platform": system, "platform_machine": machine})
    assert applies == (machine == "x86_64")


@pytest.mark.parametrize(
    ("python", "h5py", "cysignals"),
    [("3.11", "<3.15", "<1.12.6"), ("3.13", "<3.15", ""), ("3.14", "~=3.15.1", ">1.12.5")],
)
def test_each_python_has_one_pin_that_its_wheels_allow(python, h5py, cysignals):
    every = requirements("constraints.txt")
    pins = [x for x in every if not x.marker or x.marker.evaluate({"python_version": python})]
    assert sorted(x.name for x in pins) == sorted({x.name for x in every})
    versions = {x.name: str(x.specifier).removeprefix("==") for x in pins}
    assert versions["h5py"] in SpecifierSet(h5py)
    assert versions["cysignals"] in SpecifierSet(cysignals)
