"""Imports point one way, and each option has one home."""

import ast
import inspect
from pathlib import Path

import pytest

import vp_sionna as vp
from vp_sionna.spec.options import PRECODERS, defaults

ROOT = Path(vp.__file__).parent
ORDER = ["cli", "sweeping", "sampling", "results", "link", "channels", "layers", "receiving"]
ORDER += ["lattice", "spec"]
BARRED = {
    "results": {"tensorflow", "keras", "sionna"},
    "layers": {"sionna"},
    "receiving": {"keras", "sionna"},
    "lattice": {"keras", "sionna"},
    "spec": {"tensorflow", "keras", "sionna"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("package", [*ORDER, "."])
def test_imports_point_down_the_list(package):
    above = ORDER[: ORDER.index(package)] if package in ORDER else ORDER
    found = (ROOT / package).glob("*.py" if package == "." else "**/*.py")
    files = [path for path in found if path.name != "__main__.py"]
    assert files
    for path in files:
        for name in imports(path):
            assert name[0] not in {"experiments", "tests", *BARRED.get(package, ())}, path
            assert not (name[0] == "vp_sionna" and set(name[1:2]) & set(above)), path


def test_the_list_has_every_package():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(ORDER)


@pytest.mark.parametrize("name", PRECODERS)
def test_the_option_table_has_each_layer_s_arguments_and_defaults(name):
    config = getattr(vp, PRECODERS[name][0])().get_config()
    follows = {"num_survivors": config["num_candidates"]} if name == "qrdm" else {}
    assert config == {"name": config["name"], **defaults(name), **follows}


def test_every_public_name_resolves_and_so_does_every_type_that_is_returned():
    assert [getattr(vp, name).__name__ for name in vp.__all__] == vp.__all__
    for function in (
        vp.load_channels,
        vp.fse_operations,
        vp.Precoder.precode,
        vp.OFDMPrecoder.precode,
    ):
        assert inspect.signature(function).return_annotation.__name__ in vp.__all__
