"""Saved results go on only with the precoder or model that made them."""

import shutil
from pathlib import Path

import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests.helpers import small_sweep, tallies
from tests.own_curves import Dithered, Rounding, Unchanged, bpsk


@pytest.fixture
def out(tmp_path):
    return tmp_path / "ber.csv"


def test_a_precoder_with_other_weights_or_code_is_refused(out, monkeypatch):
    small_sweep(Rounding(), rel_error=0.5, out=out)
    assert tallies(small_sweep(Rounding(), out=out)) == tallies(small_sweep(Rounding()))
    trained = Rounding()
    trained.threshold.assign(0.5)
    with pytest.raises(FileExistsError, match="code or weights have changed"):
        small_sweep(trained, out=out)

    def rewired(self, lower, symbols):
        shifts = -tf.cast(tf.cast(self.threshold, symbols.dtype) > symbols, symbols.dtype)
        return vp.SearchResult(shifts, 0 * symbols[:1], 0)

    monkeypatch.setattr(Rounding, "search", rewired)
    with pytest.raises(FileExistsError, match="code or weights have changed"):
        small_sweep(Rounding(), out=out)


def test_own_curves_of_format_1_go_on_if_they_reproduce_their_counts(out):
    shutil.copy(Path(__file__).parents[1] / "data/own-curves-format-1.csv", out)
    correlation = phy.channel.KroneckerModel(phy.channel.exp_corr_mat(0.5j, 2))
    model = vp.DownlinkModel(vp.THPPrecoder(), 2, 2, zeta_db=20, spatial_corr=correlation)
    curves, trained = {"own": Rounding(), "link": bpsk(), "model": model}, Rounding()
    trained.threshold.assign(0.5)
    options = {"ebno_db": [0, 4], "spatial_corr": correlation, "rel_error": 0, "max_vectors": 1500}
    for change in {"own": trained}, {"link": bpsk(1.1)}:
        with pytest.raises(FileExistsError, match="definition"):
            small_sweep(curves | change, None, out=out, **options)
    resumed = tallies(small_sweep(curves, None, out=out, **options))
    for key, tally in tallies(small_sweep(curves, None, **options)).items():
        assert resumed[key] == pytest.approx(tally, rel=1e-5)


def test_own_curves_of_format_2_go_on_too(out):
    shutil.copy(Path(__file__).parents[1] / "data/own-curves-format-2.csv", out)
    options = {
        "precoders": [Rounding(), Unchanged()],
        "rate": True,
        "rel_error": 0,
        "max_vectors": 1500,
    }
    resumed = tallies(small_sweep(out=out, **options))
    for key, tally in tallies(small_sweep(**options)).items():
        assert resumed[key] == pytest.approx(tally, rel=1e-5)


def test_released_random_searches_go_on_although_their_numbers_are_others(out):
    shutil.copy(Path(__file__).parents[1] / "data/random-searches-format-1.csv", out)
    options = {"snr_db": [8, 14], "rel_error": 0, "max_vectors": 2000, "batch_size": None}

    class Worse(Dithered):
        def search(self, lower, symbols, rng):
            return super().search(lower, symbols, rng) + 1

    Worse.__name__ = "Dithered"
    with pytest.raises(FileExistsError, match="definition"):
        small_sweep({"tensorflow": Worse()}, out=out, **options)
    resumed = small_sweep({"tensorflow": Dithered()}, out=out, **options)
    assert resumed.curve("tensorflow")["vectors"].tolist() == [2000, 2000]


def test_a_model_with_random_constants_is_told_why_it_cannot_go_on(out):
    def interleaved(seed):
        interleaver, inner = phy.fec.interleaving.RandomInterleaver(seed), bpsk()
        return lambda batch_size, ebno_db: [interleaver(x) for x in inner(batch_size, ebno_db)]

    options = {"ebno_db": 0, "out": out, "progress": False}
    assert vp.sweep(interleaved(1), **options) == vp.sweep(interleaved(1), **options)
    with pytest.raises(FileExistsError, match="give a RandomInterleaver or Scrambler its seed"):
        vp.sweep(interleaved(None), **options)
