"""The code in the docs runs, and their links lead somewhere."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import vp_sionna as vp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_page(name):
    namespace = {"__name__": "docs"}
    for block in re.findall(
        r"^```python\n(.*?)^```", (ROOT / name).read_text("utf-8"), re.S | re.M
    ):
        exec(block, namespace)
    return namespace


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme_example_decodes_its_bits():
    page = run_page("README.md")
    assert ((page["llr"].numpy() > 0) != page["bits"].numpy()).mean() < 2e-3


@pytest.mark.system
def test_the_sionna_guide_decodes_its_bits():
    page = run_page("docs/sionna.md")
    assert (page["decoded"].numpy() != page["bits"].numpy()).mean() < 0.01
    assert (page["decoded_by_two"].numpy() != page["bits"].numpy()).mean() < 0.01
    is_served = page["gains"][:, 0] > 0
    assert (page["mcs"][~is_served] == -1).all() and page["mcs"][is_served].mean() > 12
    assert page["losses"][-1] < 0.8 * page["losses"][0]
    assert page["ber"][0] > page["ber"][1]
    assert page["results"].rows[0].ber == pytest.approx(float(page["ber"][0]), rel=0.25)


@pytest.mark.system
def test_the_tutorial_runs_and_shows_what_it_says():
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    checks = [
        "assert leaves[0].tolist() == found.perturbation.numpy().real.tolist()",
        "assert gain > 2 and bers['FSE'] < bers['MMSE'] / 10",
        "assert 0 < blers['RZF'] and blers['FSE'] < blers['RZF'] / 3",
    ]
    notebook.cells.append(nbformat.v4.new_code_cell("\n".join(checks)))
    NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2


@pytest.mark.system
def test_the_sweeps_page_writes_what_it_says():
    page = run_page("docs/sweeps.md")
    assert vp.Results.load("copy.csv") == page["results"]
    assert 14 < page["results"].required_snr("FSE", ber=1e-3, num_users=4)[0] < 16
    assert Path("python.pdf").read_bytes().startswith(b"%PDF")


def test_the_new_search_of_the_extension_guide_lies_between_its_parents():
    page = run_page("docs/extending.md")
    thp, own, fse = (row.ber for row in page["results"].rows)
    assert thp > own > fse


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_tables_are_filled(page):
    text = page.read_text("utf-8")
    targets = re.findall(r"\]\(([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)", text):
        headings = re.findall(
            r"^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8"), re.M
        )
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert "-->\n<!-- end" not in text
