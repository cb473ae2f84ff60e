"""Imports point one way and form no cycle, and each option has one home."""

import ast
import collections
import graphlib
import inspect
from pathlib import Path

import pytest

import vp_sionna as vp
from vp_sionna.spec.options import PRECODERS, defaults

ROOT = Path(vp.__file__).parent
ORDER = ["cli", "sweeping", "sampling", "results", "link", "channels", "layers", "user_code"]
ORDER += ["precoding", "receiving", "lattice", "backend", "spec"]
BARRED = {
    "results": {"tensorflow", "keras", "sionna"},
    "layers": {"sionna"},
    "user_code": {"sionna"},
    "precoding": {"keras", "sionna"},
    "backend": {"keras", "sionna"},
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


def import_cycle(root):
    """A cycle among the files and folders that share a folder, counting every import statement."""
    needs = collections.defaultdict(set)
    for path in root.rglob("*.py"):
        source = path.relative_to(root.parent).with_suffix("").parts
        for name in imports(path):
            while name and not _is_module(root.parent.joinpath(*name)):
                name = name[:-1]
            is_root = len(name) < 2  # Its names load lazily.
            if is_root or name[0] != root.name:
                continue
            target = (*name, "__init__") if root.parent.joinpath(*name).is_dir() else tuple(name)
            depth = next((n for n, (a, b) in enumerate(zip(source, target), 1) if a != b), None)
            if depth:
                needs[".".join(source[:depth])].add(".".join(target[:depth]))
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return None


def _is_module(path):
    return path.is_dir() or path.with_suffix(".py").is_file()


def test_no_files_or_folders_import_each_other():
    assert import_cycle(ROOT) is None


@pytest.mark.parametrize(
    ("files", "cycle"),
    [
        ({"a": "from p.b import x", "b": "if TYPE_CHECKING:\n    from p import a"}, {"p.a", "p.b"}),
        ({"a": "import p.k.x", "b": "", "k/x": "", "k/y": "from p.a import z"}, {"p.a", "p.k"}),
        ({"a": "import p.k.x", "b": "", "k/x": "from p import b"}, None),
    ],
)
def test_a_cycle_is_found_through_type_checking_and_through_a_folder(tmp_path, files, cycle):
    for name, text in files.items():
        path = tmp_path / "p" / f"{name}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    assert import_cycle(tmp_path / "p") == cycle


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
