"""The code in the docs runs, and their links lead somewhere."""

import dataclasses
import inspect
import re
import shlex
from pathlib import Path

import keras
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import vp_sionna as vp
from vp_sionna.cli.main import main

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
    assert (page["decoded_on_tdl"].numpy() != page["bits"].numpy()).mean() < 0.01
    assert (page["decoded_by_subband"].numpy() != page["bits"].numpy()).mean() < 0.01
    assert (page["decoded_by_two"].numpy() != page["bits"].numpy()).mean() < 0.01
    assert page["losses"][-1] < 0.8 * page["losses"][0]
    assert page["ber"][0] > page["ber"][1]
    assert page["results"].rows[0].ber == pytest.approx(float(page["ber"][0]), rel=0.25)


@pytest.mark.system
def test_the_link_adaptation_recipe_decodes_a_good_share_of_the_capacity():
    page = run_page("docs/link-adaptation.md")
    h = page["h"].numpy()[:, :, 0, 0, :, 0, 0]
    gram = h @ h.conj().swapaxes(1, 2)
    equal_power_capacity = np.log2(np.linalg.det(np.eye(4) + gram / (4 * page["no"])).real).mean()
    rzf, fse = page["throughputs"]["RZF"], page["throughputs"]["FSE"]
    assert 0.35 * equal_power_capacity < rzf < fse < 0.9 * equal_power_capacity


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_recipe_for_shadowing_resumes():
    page = run_page("docs/own-code.md")
    assert page["precise"].rows[0].vectors > page["rough"].rows[0].vectors
    assert page["precise"] == vp.sweep("thp", 20, spatial_corr=page["shadowing"], rel_error=0.03)


def matching_settings():
    section = (ROOT / "docs/sionna.md").read_text("utf-8").split("## Which settings belong")[1]
    return re.findall(r"^\| [^|]+ \| `(.+)` \| `(.+)` \| `(.+)` \|$", section, re.M)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("row", range(5))
def test_each_row_of_matching_settings_decodes_without_a_warning(row):
    precoder, receiver, demapper = (eval(f"vp.{cell}") for cell in matching_settings()[row])
    rng, no = np.random.default_rng(1), 1e-3
    bits = rng.integers(2, size=[20, 16, 4]).astype("float32")
    h = (rng.normal(size=[20, 1, 2, 2, 2]) @ [1, 1j] / 2**0.5).astype("complex64")

    sent = precoder.precode(vp.QAMMapper()(bits), h, no)
    y = vp.FlatChannel(seed=1)(sent.x, h, no)
    inputs = receiver(y, sent.gamma, no, sent.user_interference)
    if isinstance(demapper, vp.ShapedDemapper):
        inputs = (*inputs, sent.power)
    assert ((demapper(*inputs).numpy() > 0) != bits).mean() < 0.01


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
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3


@pytest.mark.system
def test_the_sweeps_page_writes_what_it_says():
    page = run_page("docs/sweeps.md")
    assert vp.Results.load("copy.csv") == page["results"]
    assert 14 < page["results"].required_snr("FSE", ber=1e-3, num_users=4)[0] < 16
    assert Path("python.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.system
def test_the_search_of_the_guide_lies_between_thp_and_the_optimum():
    page = run_page("docs/new-search.md")
    labels = "thp", "dithered:tries=2", "dithered:tries=8", "se"
    needed = [page["results"].required_snr(label, 1e-3)[0] for label in labels]
    assert needed == sorted(needed, reverse=True) and Path("tradeoff.png").exists()
    for own, thp in page["first"].rows, page["both"].rows:
        assert own.ber == pytest.approx(thp.ber, rel=1e-3)


@pytest.mark.system
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_command_for_a_shaped_sweep_works_as_it_is_printed():
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/sweeps.md").read_text("utf-8"), re.S)
    (commands,) = [block for block in blocks if "shaped" in block]
    for command in commands.replace("\\\n", "").splitlines():
        assert not main(shlex.split(command)[1:])
    mmse, fse = vp.Results.load("rate.csv").select(snr_db=15).rows
    assert mmse.rate < fse.rate < fse.capacity and Path("rate.png").exists()


def test_the_slurm_recipe_retires_its_workers_in_time_and_replaces_them():
    page = (ROOT / "docs/workers.md").read_text("utf-8")
    lifetime, stagger = map(int, re.findall(r'"--lifetime[\w-]*", "(\d+)m"', page))
    hours, minutes = map(int, re.search(r'walltime="(\d+):(\d+):', page).groups())
    assert lifetime + stagger < 60 * hours + minutes
    assert re.search(r"adapt\(minimum_jobs=([1-9]\d*), maximum_jobs=\1\)", page)


@pytest.mark.system
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_csi_page_shows_what_it_says():
    keras.utils.set_random_seed(1)
    page = run_page("docs/csi.md")
    assert round(page["rho"], 2) == 0.98 and Path("feedback.png").exists()
    mmse, thp, mmse_auto, thp_auto = (row.ber for row in page["regularized"].rows)
    assert thp_auto < mmse_auto < mmse < thp
    cleaned = page["denoised"](page["true"] + 0.1**0.5 * page["noise"]).numpy()
    assert np.mean(abs(cleaned - page["true"]) ** 2) < 0.08  # From 0.1; the optimum is 0.05.
    assert page["learned"].rows[0].channel.startswith("rayleigh csi-")


def test_the_reference_lists_each_name_and_explains_each_argument_and_column():
    listed = re.findall(r"~vp_sionna\.(\w+)", (ROOT / "docs/reference.md").read_text("utf-8"))
    assert sorted(listed) == sorted(vp.__all__)
    columns = {re.sub("_(low|high|sq)$", "", x.name) for x in dataclasses.fields(vp.Row)}
    assert [x for x in columns if not re.search(rf"    {x}:|`{x}`", vp.Row.__doc__)] == []
    for name in listed:
        if name.endswith(("Precoder", "Receiver", "Demapper")) or name == "sweep":
            member = getattr(vp, name)
            named = set(inspect.signature(member).parameters) - {"kwargs"}
            assert [x for x in named if not re.search(f"    {x}(:| \\()", member.__doc__)] == [], (
                name
            )
            assert ">>>" in member.__doc__, name
    assert "reduction" in inspect.signature(vp.FSEPrecoder).parameters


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
