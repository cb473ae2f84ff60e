"""The code in the docs runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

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
    assert page["losses"][-1] < 0.8 * page["losses"][0]
    assert page["ber"][0] > page["ber"][1]
    assert page["results"].rows[0].ber == pytest.approx(float(page["ber"][0]), rel=0.25)


def test_the_new_search_of_the_extension_guide_lies_between_its_parents():
    page = run_page("docs/extending.md")
    thp, own, fse = (row.ber for row in page["results"].rows)
    assert thp > own > fse


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_and_tables_are_filled(page):
    text = page.read_text("utf-8")
    targets = re.findall(r"\]\(([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert "-->\n<!-- end" not in text
