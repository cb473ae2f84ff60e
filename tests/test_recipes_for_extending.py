"""The recipes of docs/extending.md, carried out on a copy of the package."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

RUN = """
import json
import numpy as np
import vp_sionna as vp
from vp_sionna.layers.precoder import options_of

curves = {
    "thp": "thp",
    "class": vp.PlainTHP(),
    "name": "plain",
    "backed off": "thp:backoff=0.5",
    "layer backed off": vp.PlainTHP(backoff=0.5),
    "own option": "thp:passes=1",
}
options = {"num_users": 2, "rel_error": 0, "max_vectors": 2000, "progress": False}
results = vp.sweep(curves, 10, out="ber.csv", **options)
assert vp.Results.load("ber.csv") == results
vp.sweep(["thp", "plain"], 10, **options).plot("ber.png")
x, _ = vp.THPPrecoder(backoff=0.5)([[0.7071 + 0.7071j]], [[[1 + 0j]]], 0.1)
print(json.dumps({
    "package": vp.__file__,
    "power": float(np.sum(np.abs(x) ** 2)),
    "linear keeps it": options_of(vp.THPPrecoder(backoff=0.5)).linear().backoff == 0.5,
    "definitions": [results.curve(name)["definition"].item() for name in ("thp", "own option")],
    "documented": "backoff (float)" in vp.FSEPrecoder.__doc__,
    **{name: results.curve(name)["ber"].item() for name in curves},
}))
"""
BACKOFF = """
    backoff: float = _option(
        1.0, functools.partial(checks.number, low=0), "float", "The transmit power."
    )


SHARED = """


def replace(path, old, new):
    text = path.read_text("utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), "utf-8")


def add_the_search_of_the_guide(package):
    guide = (ROOT / "docs/new-search.md").read_text("utf-8")
    search = re.search(r"^class PlainTHP.*?\n\n\n", guide, re.S | re.M)[0]
    imports = "import tensorflow as tf\nimport vp_sionna as vp\n"
    (package / "layers/plain.py").write_text(imports + search, "utf-8")

    decorator = 'from vp_sionna.layers.precoder import built_in\n@built_in("plain")\n'
    named = search.replace("PlainTHP", "NamedTHP")
    (package / "layers/named.py").write_text(imports + decorator + named, "utf-8")
    replace(
        package / "spec/options.py", '    "zf": (', '    "plain": ("NamedTHP", {}),\n    "zf": ('
    )

    with (package / "__init__.pyi").open("a", encoding="utf-8") as exports:
        exports.write("from .layers.plain import PlainTHP as PlainTHP\n")
        exports.write("from .layers.named import NamedTHP as NamedTHP\n")


def add_an_option_that_scales_the_transmit_power(package):
    replace(package / "spec/options.py", "\n\n\nSHARED = ", BACKOFF)
    step = package / "precoding/normalization.py"
    line = "power = block_mean(options, block, power)"
    replace(step, line, f"{line} / options.backoff")


def add_an_option_of_thp_alone(package):
    declarations, layer = package / "spec/options.py", package / "layers/thp.py"
    replace(
        declarations,
        "    **SHARED,",
        '    "passes": DeclaredOption(_integer(0, 9), symbol="N"),\n**SHARED,',
    )
    replace(declarations, '"THPPrecoder", {', '"THPPrecoder", {"passes": 0, ')
    replace(layer, "**shared: object", "passes: int = 0, **shared: object")
    replace(layer, "_set_own_options(", "_set_own_options(passes=passes, ")


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extended")
    package = folder / "vp_sionna"
    shutil.copytree(ROOT / "vp_sionna", package, ignore=shutil.ignore_patterns("*.pyc"))
    add_the_search_of_the_guide(package)
    add_an_option_that_scales_the_transmit_power(package)
    add_an_option_of_thp_alone(package)
    done = subprocess.run([sys.executable, "-c", RUN], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert Path(found["package"]).is_relative_to(folder)
    return found


@pytest.mark.system
def test_the_search_of_the_guide_works_unchanged_inside_the_package(extended):
    assert extended["class"] == pytest.approx(extended["thp"], rel=1e-4)
    assert extended["name"] == pytest.approx(extended["thp"], rel=1e-4)


@pytest.mark.system
def test_an_option_that_one_step_reads_reaches_layers_sweeps_and_the_reference(extended):
    assert extended["power"] == pytest.approx(0.5) and extended["documented"]
    assert extended["linear keeps it"]
    assert extended["backed off"] > 1.5 * extended["thp"]
    assert extended["layer backed off"] == pytest.approx(extended["backed off"], rel=1e-4)


@pytest.mark.system
def test_new_options_at_their_defaults_leave_the_definition_that_saved_files_have(extended):
    default, changed = extended["definitions"]
    assert "passes" not in default and "backoff" not in default
    assert changed.replace(" passes=1", "") == default != changed
