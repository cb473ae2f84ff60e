import csv
import dataclasses
import errno
import fcntl
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vp_sionna as vp
from tests.helpers import small_sweep
from vp_sionna.results import files

FIXTURE = Path(__file__).parents[1] / "data/results-format-1.csv"
SAVED = vp.Results.load(FIXTURE)
TABLE = list(csv.reader(io.StringIO(FIXTURE.read_text())))


def resaved(table=TABLE, delimiter=",", newline="\n", encoding="utf-8"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows(table)
    return text.getvalue().encode(encoding)


def with_numbers(change):
    def cell(text):
        try:
            return change(float(text), text)
        except ValueError:
            return text

    return [[cell(text) for text in row] for row in TABLE]


def with_cell(column, text):
    table = [row.copy() for row in TABLE]
    table[1][TABLE[0].index(column)] = text
    return table


COMMAS = with_numbers(lambda _, text: text.replace(".", ","))
GROUPED = with_numbers(lambda value, text: f"{value:,.0f}" if text.isdigit() else text)


def test_a_file_of_format_1_opens_whole_here_and_in_pandas(tmp_path):
    frame = pd.read_csv(FIXTURE)
    for column in frame.select_dtypes("number"):
        ours = np.concatenate([SAVED.curve(label)[column] for label in SAVED.labels])
        np.testing.assert_allclose(ours.astype(float), frame[column], rtol=1e-12)
    assert {"snr_db", "ber", "ber_low", "ber_high", "bit_errors", "bits"} <= set(
        frame.select_dtypes("number")
    )
    SAVED.save(tmp_path / "copy.csv")
    assert (tmp_path / "copy.csv").read_bytes() == FIXTURE.read_bytes()
    with pytest.raises(FileExistsError, match="--overwrite"):
        SAVED.save(tmp_path / "copy.csv")


def test_a_sweep_goes_on_from_a_file_of_format_1(tmp_path):
    (tmp_path / "ber.csv").write_bytes(FIXTURE.read_bytes())
    options = {"snr_db": 10, "rel_error": 0, "max_vectors": 4000}
    resumed = small_sweep("thp", out=tmp_path / "ber.csv", **options).curve("thp")
    assert resumed["ber"][1] == pytest.approx(small_sweep("thp", **options).rows[0].ber, rel=1e-5)


@pytest.mark.parametrize(
    "data",
    [
        resaved(encoding="utf-8-sig", newline="\r\n"),
        resaved(encoding="utf-16", delimiter="\t"),
        resaved(encoding="utf-16-le"),
        resaved(COMMAS, delimiter=";"),
        resaved(COMMAS),
        resaved(GROUPED),
        b"sep=;\r" + resaved(delimiter=";", newline="\r"),
        resaved([["BER, for the paper"], [], TABLE[0], [""] * 5, *TABLE[1:], []]),
        resaved([["", *row[::-1], "note"] for row in TABLE]),
    ],
    ids=[
        "bom",
        "utf16",
        "no-bom",
        "semicolons",
        "commas",
        "thousands",
        "sep",
        "title",
        "reordered",
    ],
)
def test_a_spreadsheet_s_copy_reads_the_same(tmp_path, data):
    (tmp_path / "copy.csv").write_bytes(data)
    assert vp.Results.load(tmp_path / "copy.csv") == SAVED


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no header row"),
        (b"PK\x03\x04", "workbook"),
        (resaved(with_cell("precoder", "caf\xe9"), encoding="cp1252"), "CSV UTF-8"),
        (resaved(with_cell("format_version", "99")), "upgrade vp-sionna"),
        (resaved(with_cell("ber", "0.00")), "rounded or edited"),
        (resaved(with_cell("ber", "")), "rounded or edited"),
        (resaved(with_cell("snr_db", "02-Jan")), "line 2 has '02-Jan' for snr_db"),
        (resaved([row[:6] + row[7:] for row in TABLE]), "'bits' is missing"),
        (resaved(with_cell("snr_db", "")), "no value for snr_db"),
        (resaved([*TABLE, ["Total"] + [""] * 42]), "no result; delete the line"),
        (resaved([*TABLE, TABLE[1]]), "repeats"),
        (resaved()[:-40], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_trusted_has_its_cause_named(tmp_path, data, cause):
    (tmp_path / "copy.csv").write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        vp.Results.load(tmp_path / "copy.csv")


@given(st.text("=+-@'\"$,;\\_1aé ", min_size=1, max_size=8).map(str.strip).filter(bool))
def test_any_label_stays_text(tmp_path_factory, label):
    path = tmp_path_factory.mktemp("label") / "ber.csv"
    vp.Results([dataclasses.replace(SAVED.rows[0], precoder=label)]).save(path)
    assert vp.Results.load(path).labels == [label]
    assert list(csv.reader(io.StringIO(path.read_text("utf-8"))))[1][0][0] not in "=+-@1"


def test_a_plot_has_a_log_axis_distinct_styles_bounds_and_literal_labels():
    rows = [
        dataclasses.replace(r, precoder=r.precoder.replace("thp", r"_$\bad$")) for r in SAVED.rows
    ]
    figure = vp.Results(rows).plot()
    figure.savefig(io.BytesIO())
    (ax,) = figure.axes
    curves = [line for line in ax.lines if line.get_gid() == "vp-curve"]
    assert ax.get_yscale() == "log"
    assert len({c.get_marker() for c in curves}) == len({c.get_color() for c in curves}) == 2
    np.testing.assert_array_equal(curves[0].get_ydata(), SAVED.curve("thp")["ber"])
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts == [r"_\$\bad\$", "=FSE, $p=2$".replace("$", r"\$"), "no errors: 95% upper bound"]


@pytest.mark.parametrize(
    ("name", "mark"), [("a.png", b"PNG"), ("a.pdf", b"PDF"), ("a.svg", b"<svg")]
)
def test_plot_formats(tmp_path, name, mark):
    SAVED.plot(tmp_path / name)
    assert mark in (tmp_path / name).read_bytes()[:300]


def test_merging_pools_seeds_and_refuses_the_same_draws_twice():
    first, second, third = (small_sweep(seed=seed) for seed in (1, 2, 10))
    merged = first.merge(third).merge(second)
    for row, *parts in zip(merged.rows, first.rows, second.rows, third.rows):
        assert (row.seed, row.bit_errors) == ("1|2|10", sum(part.bit_errors for part in parts))
        assert row.ber == pytest.approx(
            np.average([p.ber for p in parts], weights=[p.bits for p in parts])
        )
        assert row.ber_high - row.ber_low < min(part.ber_high - part.ber_low for part in parts)
    with pytest.raises(ValueError, match="seed 2.*same draws twice"):
        merged.merge(second)
    with pytest.raises(ValueError, match="regularization"):
        first.merge(small_sweep(seed=3, regularization=2))


def x_values(ax):
    return [list(line.get_xdata()) for line in ax.lines if line.get_gid() == "vp-curve"]


def test_a_plot_has_one_axis_and_it_is_the_one_that_was_swept(tmp_path):
    small_sweep("thp", None, ebno_db=[0, 4], out=tmp_path / "ber.csv")
    by_ebno = vp.Results.load(tmp_path / "ber.csv")
    assert "Eb/N0" in str(by_ebno)
    (ax,) = by_ebno.plot().axes
    ax.set_xlabel("my own title")
    SAVED.plot(ax=ax)
    assert x_values(ax)[:2] == [[0, 4], list(SAVED.curve("thp")["ebno_db"])]
    assert x_values(by_ebno.plot(x="snr_db").axes[0])[0] == pytest.approx([6.0206, 10.0206])
    only_ebno = vp.Results([dataclasses.replace(row, snr_db=None) for row in by_ebno.rows])
    with pytest.raises(ValueError, match="runs over snr_db, which 'thp' lacks"):
        only_ebno.plot(ax=SAVED.plot().axes[0])


def test_a_file_of_format_2_opens_whole(tmp_path):
    fixture = FIXTURE.with_name("results-format-2.csv")
    results, frame = vp.Results.load(fixture), pd.read_csv(fixture)
    assert list(results.curve("mmse")["axis"]) == list(frame["axis"][-2:]) == 2 * ["ebno_db"]
    for column in frame.select_dtypes("number"):
        ours = np.array([getattr(row, column) for row in results.rows], float)
        np.testing.assert_allclose(ours, frame[column], rtol=1e-12)
    results.save(tmp_path / "copy.csv")
    assert (tmp_path / "copy.csv").read_bytes() == fixture.read_bytes()


def test_bounds_are_arrows_in_the_curve_s_colour_and_optional():
    lines = SAVED.plot().axes[0].lines
    curves, bounds = ([x for x in lines if x.get_gid() == gid] for gid in ("vp-curve", "vp-bound"))
    assert [bound.get_color() for bound in bounds] == [curve.get_color() for curve in curves]
    assert {bound.get_marker() for bound in bounds} == {r"$\downarrow$"}
    assert "vp-bound" not in [line.get_gid() for line in SAVED.plot(bounds=False).axes[0].lines]


def test_saving_waits_for_a_reader_that_holds_the_file(tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(errno.EACCES, "in use")] * 2

    def as_on_windows(*paths):
        if refusals:
            raise refusals.pop()
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    SAVED.save(tmp_path / "ber.csv")
    assert vp.Results.load(tmp_path / "ber.csv") == SAVED


@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_still_has_one_writer(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with files.exclusive(tmp_path / "ber.csv"), pytest.raises(BlockingIOError):
        SAVED.save(tmp_path / "ber.csv")
    SAVED.save(tmp_path / "ber.csv")
    assert vp.Results.load(tmp_path / "ber.csv") == SAVED
