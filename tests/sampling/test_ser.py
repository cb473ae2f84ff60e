"""The symbol error rate, and with it what any further measure gets."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vp_sionna as vp
from tests.helpers import agrees, drawn, small_sweep
from vp_sionna.cli.main import main

AWGN = {"channels": vp.load_channels(np.array([[1 + 0j]]), "user,antenna"), "num_users": 1}
FIXTURE = Path(__file__).parents[1] / "data/results-format-3.csv"


@pytest.mark.parametrize(
    ("name", "neighbours"), [("zf", 1.5), ("thp:regularization=0,normalization=block", 2)]
)
def test_16_qam_in_gaussian_noise_has_its_known_ser(name, neighbours):
    options = {"num_bits_per_symbol": 4, "block_length": 500, "batch_size": 100, "rel_error": 0}
    results = small_sweep(
        name, [12, 13, 14, 15, 40], measure="ser", max_vectors=10**5, **AWGN, **options
    )
    *rows, clean = results.rows
    exact = [
        1 - (1 - neighbours * stats.norm.sf(np.sqrt(10 ** (x.snr_db / 10) / 5))) ** 2 for x in rows
    ]
    assert all(agrees(row, ser, "ser") for row, ser in zip(rows, exact))
    assert np.isnan(clean.ser) and clean.ser_high == pytest.approx(3.689 / 200, rel=1e-3)
    assert results.required_snr(name, ser=exact[1])[0] == pytest.approx(13, abs=0.1)
    assert drawn(results.plot(metric="ser"))[0][1][:4] == [row.ser for row in rows]


def test_it_is_saved_resumed_merged_and_reported(tmp_path, capsys):
    out, options = tmp_path / "ser.csv", {"snr_db": [4, 6, 8, 10], "rel_error": 0}
    words = (
        "sweep --users 2 --snr 4:2:10 --precoder fse --mode graph --batch-size 500 --rel-error 0"
    )
    assert (
        main([*words.split(), "--measure", "ser,rate", "--max-vectors", "500", "--out", str(out)])
        == 0
    )
    assert "SER" in capsys.readouterr().out
    options |= {"measure": ["ser"], "rate": True, "max_vectors": 1000}
    resumed, other = small_sweep(out=out, **options), small_sweep(seed=2, **options)
    assert resumed == vp.Results.load(out) == small_sweep(**options)
    pooled = resumed.merge(other).rows[0]
    assert pooled.ser == pytest.approx((resumed.rows[0].ser + other.rows[0].ser) / 2)
    assert main(["report", str(out), "--ser", "0.15"]) == 0
    assert "SNR for SER 0.15" in capsys.readouterr().out
    with pytest.raises(FileExistsError, match="--measure ser"):
        small_sweep(out=out, **options | {"measure": None})


def test_measuring_the_ser_changes_no_error_count():
    rows = [small_sweep(measure=x).rows[0] for x in (None, ["ber", "rate"], ["ser"])]
    assert len({(row.ber, row.bit_errors) for row in rows}) == 1
    with pytest.raises(ValueError, match="sweep it with --measure ser"):
        vp.Results(rows[:1]).plot(metric="ser")
    with pytest.raises(ValueError, match="cannot serve the ser"):
        small_sweep(measure="ser", sampling="importance")


def test_a_file_of_format_3_opens_whole(tmp_path):
    results, frame = vp.Results.load(FIXTURE), pd.read_csv(FIXTURE)
    for column in frame.select_dtypes("number").drop(columns="proposal"):
        ours = np.array([getattr(row, column) for row in results.rows], float)
        np.testing.assert_allclose(ours, frame[column], rtol=1e-12)
    results.save(tmp_path / "copy.csv")
    assert (tmp_path / "copy.csv").read_bytes() == FIXTURE.read_bytes()


@pytest.mark.parametrize(
    ("column", "text", "message"),
    [
        ("ser", "0.3", "rounded or edited"),
        ("added_columns", "", "restore the cell"),
        ("added_columns", "with_evm", "'with_evm', which is new; upgrade"),
        ("with_ser", None, "'with_ser' is missing"),
    ],
)
def test_a_damaged_or_newer_file_of_format_3_is_refused(tmp_path, column, text, message):
    header, cells, *_ = csv.reader(FIXTURE.read_text().splitlines())
    line = {
        name: x for name, x in (dict(zip(header, cells)) | {column: text}).items() if x is not None
    }
    with (tmp_path / "copy.csv").open("w") as file:
        csv.writer(file).writerows([line, line.values()])
    with pytest.raises(ValueError, match=message):
        vp.Results.load(tmp_path / "copy.csv")
