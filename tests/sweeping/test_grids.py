import inspect
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vp_sionna as vp
from tests.helpers import small_sweep, tallies
from tests.own_curves import Rounding
from vp_sionna.cli.main import main
from vp_sionna.cli.parser import make_parser
from vp_sionna.sampling.importance.sampler import Adapted, ImportanceSampler
from vp_sionna.spec.link import SETTINGS, Link
from vp_sionna.sweeping.request import check_curves

FIXED = {"rel_error": 0, "max_vectors": 1000}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "ber.csv"


def test_each_link_of_a_grid_gives_what_it_gives_alone(out):
    lists = {"num_users": [2, 1], "num_bits_per_symbol": (2, 4), "zeta_db": np.array([10, 20])}
    grid = small_sweep(["mmse", "thp"], None, ebno_db=[0, 6], out=out, **lists, **FIXED)
    assert len(grid.rows) == 2 * 2 * 8 and grid == vp.Results.load(out)
    link = {"num_users": 2, "num_bits_per_symbol": 4, "zeta_db": 10}
    assert grid.select(**link) == small_sweep(
        ["mmse", "thp"], None, ebno_db=[0, 6], **link, **FIXED
    )
    frame = pd.read_csv(out)
    assert (frame.users == frame.antennas).all()
    offsets = 10 * np.log10(frame.users * frame.bits_per_symbol)
    np.testing.assert_allclose(frame.snr_db - frame.ebno_db, offsets, atol=1e-5)
    assert str(grid).split()[:5] == ["precoder", "users", "antennas", "bits_per_symbol", "zeta_db"]


@pytest.mark.system
def test_a_grid_grows_resumes_and_merges_exactly(out):
    curves = {"thp": "thp", "own": Rounding()}
    small_sweep(curves, 6, rel_error=0.3, out=out)
    small_sweep(curves, 6, num_users=[2, 3], rel_error=0.2, out=out)
    small_sweep(curves, 6, num_users=1, rel_error=0.2, out=out)
    options = {"num_users": [1, 2, 3], "rel_error": 0.05}
    grown = small_sweep(curves, 6, out=out, **options)
    assert grown == vp.Results.load(out) == small_sweep(curves, 6, **options)
    other = small_sweep(curves, 6, seed=2, **options)
    for key, tally in tallies(grown.merge(other)).items():
        assert tally.bit_errors == tallies(grown)[key].bit_errors + tallies(other)[key].bit_errors


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"zeta_db": 20}, "zeta_db"),
        ({"correlation": 0.5}, "correlation"),
        ({"precoders": {"thp": "thp:T=3"}, "num_users": 3}, "definition"),
        ({"rate": True}, "--rate"),
    ],
)
def test_a_grid_s_file_still_refuses_what_was_not_swept(out, change, named):
    options = {"precoders": "thp", "num_users": [1, 2], "out": out, **FIXED}
    small_sweep(**options)
    before = out.read_bytes()
    with pytest.raises(FileExistsError, match=named):
        small_sweep(**options | change)
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    ("version", "options"),
    [
        (1, {"precoders": "thp", "snr_db": 10, "num_users": [1, 2]}),
        (2, {"precoders": "thp", "snr_db": 10, "num_users": [1, 2], "rate": True}),
        (2, {"precoders": "fse", "snr_db": 20, "num_users": 3, "sampling": "importance"}),
    ],
)
def test_saved_files_of_each_format_go_on_as_a_grid(out, monkeypatch, version, options):
    shutil.copy(Path(__file__).parents[1] / f"data/results-format-{version}.csv", out)
    options = {**options, "rel_error": 0, "max_vectors": 4000}
    for row in vp.Results.load(out).rows:
        if row.proposal:  # A saved point keeps its proposal, so the fresh one is given that too.
            adapted = Adapted(row.proposal, row.floor_weight)
            monkeypatch.setattr(ImportanceSampler, "adapt", lambda *_, adapted=adapted: adapted)
    saved, fresh = tallies(vp.Results.load(out)), tallies(small_sweep(**options))
    resumed = tallies(small_sweep(out=out, **options))
    assert saved.keys() & fresh.keys()
    for key, tally in (saved | fresh).items():
        assert resumed[key] == pytest.approx(tally, rel=1e-3)


def test_importance_sampling_serves_each_link():
    options = {"precoders": "thp", "snr_db": 30, "sampling": "importance", "batch_size": 5000}
    grid = small_sweep(zeta_db=[30, 40], **options)
    assert grid.select(zeta_db=40) == small_sweep(zeta_db=40, **options)


@pytest.mark.usefixtures("no_gpu_note")
def test_the_size_of_a_grid_is_shown_first(capsys):
    small_sweep("zf", num_users=1, zeta_db=range(10), progress=True, max_vectors=10)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Grid: 10 links x 1 curves x 2 SNRs = 20 points, each of up to 10 vectors"
    assert lines[3].startswith("... and 7 more")


def test_lists_after_the_colon_and_of_regularization_make_a_curve_each():
    def labels(curves, regularizations=()):
        return [label for label, _ in check_curves(curves, list(regularizations))]

    assert labels("fse:T=3,5,p=1") == ["fse:T=3,p=1", "fse:T=5,p=1"]
    assert labels({"mine": "thp:T=3:2:5"}) == ["mine, T=3", "mine, T=5"]
    assert labels(["zf", "thp"], [0.0, 1.0]) == [
        "zf",
        "thp:regularization=0",
        "thp:regularization=1",
    ]
    assert labels("fse:t=3, user_gains=1/2,") == ["fse:t=3, user_gains=1/2,"]


@given(st.lists(st.integers(0, 9), min_size=1, unique=True), st.booleans())
def test_each_listed_value_reaches_its_layer(levels, is_last):
    listed = f"p={','.join(map(str, levels))}"
    curves = check_curves(f"fse:T=1,{listed}" if is_last else f"fse:{listed},T=1", [])
    assert [spec.options for _, spec in curves] == [
        {"num_candidates": 1, "num_full_levels": p} for p in levels
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_users": []}, "lists 0 values"),
        ({"num_users": [2, 2.5]}, "got 2.5"),
        ({"num_users": [2, 3], "path_loss_db": [0, 3]}, "there are 3 users"),
        ({"zeta_db": [10, None]}, "got None"),
        ({"zeta_db": range(200), "snr_db": range(60)}, "12000 points, past the limit"),
        ({"precoders": vp.THPPrecoder(), "num_bits_per_symbol": [2, 4]}, "given by name"),
        ({"precoders": vp.THPPrecoder(), "regularization": [1, 2]}, "given by name"),
        ({"precoders": "thp:num_bits_per_symbol=4", "num_bits_per_symbol": [2, 4]}, "is swept"),
        ({"precoders": "thp:user_gains=1,2"}, "list as 1/1/0.5"),
        ({"precoders": "qrdm:T=1:2:99,M=1:99"}, "4950 curves"),
        ({"correlation": [0.5, 1]}, "below 1"),
    ],
)
def test_bad_grids_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        small_sweep(**options)


def test_perfect_csi_and_rayleigh_fading_can_be_links_of_a_grid(out):
    words = "sweep --users 2 --snr 6 --precoder thp --mode graph --batch-size 500 --rel-error 0"
    words += " --max-vectors 1000 --zeta-db 15,inf --k-factor-db -inf,3 --quiet"
    for _ in "new", "resumed":
        assert main([*words.split(), "--out", str(out)]) == 0
    grid = vp.Results.load(out)
    (row,) = grid.select(zeta_db=np.inf, k_factor_db=-np.inf).rows
    assert len(grid.rows) == 4 and row.zeta_db is row.k_factor_db is None
    assert row.tally == small_sweep("thp", 6, **FIXED).rows[0].tally


def test_each_setting_of_a_link_is_a_keyword_a_flag_and_part_of_its_identity():
    flags = vars(make_parser().parse_args(["sweep"]))
    for name, setting in SETTINGS.items():
        assert name in inspect.signature(vp.sweep).parameters and f"{name} (" in vp.sweep.__doc__
        assert name in flags or setting.flag is None
        assert name in inspect.signature(vp.DownlinkModel.__init__).parameters or "bits" in name
    links = [Link(2), Link(2, zeta_db=1), Link(2, correlation=0.1), Link(2, spatial_corr=[])]
    assert len({*links, Link(2, 2), Link(2, zeta_db=1.0)}) == 4
    with pytest.raises(TypeError, match="unexpected keyword argument 'zeta'"):
        small_sweep(zeta=None)
