import dataclasses
import itertools
import math
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import settings as limits
from hypothesis import strategies as st
from scipy import optimize

import vp_sionna as vp
from tests.closed_forms import mrt_ber
from tests.helpers import legend, small_sweep
from vp_sionna.cli.main import main
from vp_sionna.spec.measures import ErrorCounts

TEMPLATE = vp.Results.load(Path(__file__).parents[1] / "data/results-format-1.csv").rows[0]


def rows(bers, label="a", contributors=1e4, **columns):
    """Points with these BERs by SNR. One of 0 has met no error."""
    made = []
    for snr_db, ber in bers.items():
        place = {"precoder": label, "snr_db": snr_db, "ebno_db": snr_db - 6, **columns}
        errors = 4e12 * ber
        sums = {"expected_errors": errors, "expected_errors_sq": errors**2 / contributors}
        tally = ErrorCounts(10**12, 10**12, 4 * 10**12, 2 * 10**12, **sums)
        made.append(vp.Row.of(dataclasses.replace(TEMPLATE, **place), tally))
    return made


def line(shift_db=0, **options):
    return rows({x: 10 ** (-0.2 * (x - shift_db)) for x in range(6, 34, 3)}, **options)


@given(st.floats(-6, -2))
def test_a_straight_curve_is_read_exactly_with_the_limits_of_its_points(exponent):
    results = vp.Results(line())
    value, low, high = results.required_snr("a", 10**exponent)
    assert value == pytest.approx(-5 * exponent)
    assert [value - low, high - value] == pytest.approx([5 * math.log10(1.0196)] * 2, rel=0.05)
    assert results.required_snr("a", 10**exponent, axis="ebno_db")[0] == pytest.approx(value - 6)


@limits(max_examples=300)
@given(
    st.sampled_from([1, 2, 4, 16]),
    st.sampled_from([0, 1e-7, 1e-4]),
    st.sets(st.integers(-8, 40), min_size=2, max_size=6),
    st.floats(0.05, 0.95),
)
@pytest.mark.filterwarnings("ignore:.*coarse a grid")
def test_the_interval_holds_the_truth_on_any_grid(antennas, floor, grid, share):
    def ber(x):
        return mrt_ber(x, antennas) + floor * 10 ** (-x / 20)

    truth = min(grid) + share * (max(grid) - min(grid))
    results = vp.Results(rows({x: ber(x) for x in sorted(grid)}, contributors=1e7))
    assume(all(row.ber > 0 for row in results.rows))
    _, low, high = results.required_snr("a", ber(truth))
    assert low < truth < high


def test_a_coarse_grid_gets_a_word_and_a_fine_one_a_narrow_interval():
    truth = optimize.brentq(lambda x: mrt_ber(x, 4) - 1e-2, 0, 20)
    coarse, fine = (vp.Results(rows({x: mrt_ber(x, 4) for x in range(0, 21, n)})) for n in (10, 1))
    with pytest.warns(UserWarning, match="between 0 and 10 dB, and so coarse a grid"):
        coarse.required_snr("a", 1e-2)
    with warnings.catch_warnings(action="error"):
        assert fine.required_snr("a", 1e-2) == pytest.approx([truth] * 3, abs=0.1)


def test_intervals_cover_the_snr_of_the_closed_form():
    truth = optimize.brentq(lambda x: mrt_ber(x, 2) - 1e-2, 0, 20)
    readings = [
        small_sweep(
            "zf", [6, 8, 10, 12], num_users=1, num_antennas=2, seed=seed, batch_size=3000
        ).required_snr("zf", 1e-2)
        for seed in range(60)
    ]
    assert np.mean([low <= truth <= high for _, low, high in readings]) >= 0.9


@pytest.mark.parametrize(
    ("bers", "message"),
    [
        ({0: 1e-1, 10: 1e-3}, "its best is 0.001, at 10 dB; sweep higher"),
        ({0: 1e-1, 10: 1e-3, 20: 1e-2}, "an easier target"),
        ({10: 1e-5, 20: 1e-6}, "first point, 10 dB; sweep lower"),
        ({0: 1e-1, 10: 0}, "no ber at 10 dB"),
        ({0: 1e-1, 10: 0, 20: 1e-6}, "no ber at 10 dB"),
    ],
)
def test_nothing_is_extrapolated_or_bridged(bers, message):
    with pytest.raises(ValueError, match=message):
        vp.Results(rows(bers)).required_snr("a")


def test_a_limit_beyond_the_sweep_is_open_and_a_second_crossing_is_warned_of():
    assert vp.Results(rows({0: 1e-2, 10: 0.99e-4})).required_snr("a")[2] == math.inf
    with pytest.warns(UserWarning, match="loses it again at 20 dB"):
        assert vp.Results(rows({0: 1e-2, 10: 1e-6, 20: 1e-3})).required_snr("a")[
            0
        ] == pytest.approx(5)


def test_one_of_several_links_must_be_chosen():
    results = vp.Results(line(zeta_db=10.0) + line(2, zeta_db=20.0))
    assert results.required_snr("a", zeta_db=20)[0] == pytest.approx(22)
    assert list(results.curve("a", snr_db=9)["zeta_db"]) == [10, 20]
    for read in results.required_snr, results.curve:
        with pytest.raises(ValueError, match="a keyword such as zeta_db=10"):
            read("a")
    for settings, message in [
        ({"zeta_db": 15}, "choose from 10, 20"),
        ({"zeta": 10}, "no setting 'zeta'"),
        ({"ber": 1e-3, "bler": 0.1}, "one target"),
        ({"ber": 0}, "ber must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.required_snr("a", **settings)


@pytest.fixture
def report(tmp_path, capsys):
    def run(points, *words, status=0):
        vp.Results(points).save(tmp_path / "ber.csv", overwrite=True)
        assert main(["report", str(tmp_path / "ber.csv"), *words]) == status
        return capsys.readouterr()

    return run


@pytest.mark.filterwarnings("default")
def test_a_report_gives_gaps_on_each_link_and_says_what_it_cannot_read(report):
    points = line(zeta_db=10.0) + line(2, zeta_db=20.0) + line(1.5, label="b", zeta_db=20.0)
    points += rows({0: 0.1, 9: 0.01}, "short", zeta_db=10.0) + rows({9: 1e-5}, "c", zeta_db=10.0)
    shown = report(points, "--reference", "a", "--format", "markdown")
    cells = [text[2:-2].split(" | ") for text in shown.out.splitlines()]
    assert cells[0][:2] == ["curve", "SNR for BER 1e-4, dB"]
    assert [(own[0], own[1], own[3]) for own in cells[2:]] == [
        ("a, zeta = 10 dB", "20.00", "-"),
        ("a, zeta = 20 dB", "22.00", "-"),
        ("b, zeta = 20 dB", "21.50", "-0.50"),
        ("short, zeta = 10 dB", "not reached", "-"),
        ("c, zeta = 10 dB", "below 9", "-"),
    ]
    assert cells[4][4] == "-0.56 to -0.44" and "sweep higher SNRs" in shown.err
    assert "no curve reaches BER 1e-9" in report(points, "--ber", "1e-9", status=2).err
    assert "choose from ['a', 'b'" in report(points, "--reference", "z", status=2).err
    assert report(points, "--where", "precoder=b").out.splitlines()[1].split()[:2] == ["b", "21.50"]


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    "other",
    [
        {"users": 1},
        {"zeta_db": 10.0},
        {
            "channel": "model",
            "definition": "DownlinkModel k=1 rayleigh path_loss_db=0/3 THPPrecoder",
        },
    ],
)
def test_a_reference_with_one_link_gives_no_gap_on_another(report, other):
    shown = report(line() + line(1, label="b") + line(2, label="c", **other), "--reference", "a")
    assert [text.split()[-2] for text in shown.out.splitlines()[1:]] == ["-", "to", "-"]
    assert "has no gap, as 'a' lacks its link" in shown.err


def test_a_weighted_point_with_few_contributors_is_not_drawn_as_free_of_errors():
    points = rows({0: 1e-3}, sampling="importance") + rows(
        {9: 1e-7}, contributors=9, sampling="importance"
    )
    assert legend(vp.Results(points).plot()) == ["a", "too few draws contribute: 95% upper bound"]


@pytest.mark.parametrize(
    ("style", "written"),
    [
        ("text", r"[a_b|$5%&\x"),
        ("markdown", r"| \[a\_b\|\$5%\&\\x |"),
        ("latex", r"{[}a\_b\textbar{}\$5\%\&\textbackslash{}x &"),
    ],
)
def test_labels_stay_text(report, style, written):
    lines = report(line(label=r"[a_b|$5%&\x"), "--format", style).out.splitlines()
    assert any(text.startswith(written) for text in lines)


def test_precision_parts_two_runs_of_a_point_but_not_the_points_of_a_curve(report):
    low, high = line()[:4], line(precision="double", seed="2")[4:]
    merged = vp.Results(low).merge(vp.Results(high))
    assert merged.required_snr("a")[0] == pytest.approx(20) and legend(merged.plot()) == ["a"]
    assert "20.00" in report(merged.rows).out
    rivals = vp.Results(line() + line(precision="double", seed="2"))
    assert legend(rivals.plot()) == ["single precision", "double precision"]
    with pytest.raises(ValueError, match="precision = single, not double.*false floor"):
        vp.Results(line()).merge(vp.Results(high))


def with_nodes(points, nodes):
    """The points with `nodes(snr_db)` nodes per vector."""
    return [
        vp.Row.of(
            dataclasses.replace(row, with_nodes="yes"),
            row.tally._replace(
                nodes_sum=nodes(row.snr_db) * row.vectors,
                nodes_sum_sq=nodes(row.snr_db) ** 2 * row.vectors,
            ),
        )
        for row in points
    ]


@pytest.fixture
def open_tradeoff():
    """The target 1e-4 lies within the interval of the last point of b, and of the first of c."""
    late = rows({16: 1e-2, 18: 1e-3, 20: 0.99e-4}, "b")
    early = rows({17: 1.01e-4, 19: 1e-5, 21: 1e-6}, "c")
    points = with_nodes(line(-1), lambda _: 20) + with_nodes(late, lambda _: 35)
    return vp.Results(points + with_nodes(early, lambda _: 60))


def test_an_open_interval_has_an_arrow_on_that_side_and_a_bar_on_the_other(open_tradeoff):
    figure = open_tradeoff.plot(x="mean_nodes", ber=1e-4)
    (ax,) = figure.axes
    arrows = [x for x in ax.lines if x.get_gid() == "vp-open"]
    tips = [(x.get_xdata()[0], x.get_marker().vertices[1, 1]) for x in arrows]
    assert tips == [(35, 1), (60, -1)]
    _, late, early = (bars.get_segments()[0][:, 1] for bars in ax.collections)
    value, low, _ = open_tradeoff.required_snr("b")
    assert late == pytest.approx([low, value]) and low < value
    value, _, high = open_tradeoff.required_snr("c")
    assert early == pytest.approx([value, high]) and value < high
    assert legend(figure)[-1] == "95% interval open on that side"
    assert legend(open_tradeoff.plot(x="mean_nodes", ber=1e-4, intervals=False)) == ["a", "b", "c"]


def test_an_axis_of_nodes_has_plain_numbers(open_tradeoff):
    over_nodes = open_tradeoff.plot(x="mean_nodes", ber=1e-4).axes[0].xaxis
    of_nodes = open_tradeoff.plot(metric="mean_nodes").axes[0].yaxis
    for axis in over_nodes, of_nodes:
        labels = {label.get_text() for label in axis.get_ticklabels(which="both")}
        assert {"20", "30", "40", "60"} <= labels and all(map(str.isdigit, labels - {""}))


@pytest.mark.parametrize("style", ["text", "markdown", "latex"])
def test_a_report_has_the_nodes_at_the_snr_that_is_needed(report, style):
    points = with_nodes(line(), lambda snr_db: 100 - 2 * snr_db) + line(1, label="b")
    lines = report(points, "--format", style).out.splitlines()
    cells = [re.findall(r"[\w.-]+", text) for text in lines]
    last_cells = {own[0]: own[-1] for own in cells}
    assert [last_cells[name] for name in ("curve", "a", "b")] == ["nodes", "60.0", "-"]
    assert "nodes" not in report(line(), "--format", style).out


@pytest.mark.parametrize("style", ["text", "markdown", "latex"])
@pytest.mark.parametrize("links", [[None], [10.0, 20.0]])
def test_each_name_that_a_report_prints_is_a_reference(report, style, links):
    fse = {"definition": "FSEPrecoder num_candidates=3 num_full_levels=2"}
    labels = ["fse", "fse:T=3", "fse:ordering=sorted", "my_own & $1"]
    points = []
    for label, zeta_db in itertools.product(labels, links):
        points += line(len(points) / 20, label=label, zeta_db=zeta_db, **fse)

    def table(*words):
        lines = report(points, "--format", style, *words).out.splitlines()
        cells = [re.split(r" {2,}| \| | & (?!\$1)", text.strip("|\\ ")) for text in lines]
        return [own for own in cells if len(own) > 1 and own[0] not in ("curve", "---")]

    names = [own[0] for own in table()]
    assert len(set(names)) == len(labels) * len(links)
    for number, name in enumerate(names):
        gaps = [own[3] for own in table("--reference", name)]
        assert [n for n, gap in enumerate(gaps) if gap == "-"] == [number]
    by_title = table("--reference", "FSE (T = 3, p = 2, sorted)")
    assert by_title == table("--reference", "fse:ordering=sorted")
