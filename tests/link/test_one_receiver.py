"""Sweeps, overrides and models tell their demappers the same."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import reference, released_csi_curves
from tests.helpers import small_sweep, tallies
from vp_sionna.layers.as_written import precode_as_written

pytestmark = pytest.mark.filterwarnings("ignore:.*draws random numbers")
DATA = Path(__file__).parents[1] / "data"
ZETA_DB, SHAPED = 6, {"normalization": "block", "receiver": "shaped"}
SLOW = pytest.mark.system


def noisy(h):
    error = tf.complex(tf.random.normal(tf.shape(h)), tf.random.normal(tf.shape(h)))
    return h + error * (10 ** (-ZETA_DB / 10) / 2) ** 0.5


def with_noisy_call(kind):
    class Noisy(kind):
        def call(self, s, h, no):
            return super().call(s, noisy(h), no)

    return Noisy


def with_noisy_precode(kind):
    class Noisy(kind):
        def precode(self, s, h, no):
            return super().precode(s, noisy(h), no)

    return Noisy


def decoder_s_rate(model, snr_db):
    """The rate that the LLRs achieve which reach the model's decoder, and its standard error."""
    bits = tf.cast(phy.config.tf_rng.uniform([400, 2, model.n]) > 0.5, tf.float32)
    ebno_db = snr_db - 10 * np.log10(model.bits_per_vector)
    llrs = model._soft_demapper(*model._transmit(bits, 400, ebno_db)).numpy()
    rates = 2 - 2 * np.logaddexp(0, (1 - 2 * bits.numpy()) * llrs).mean((1, 2)) / np.log(2)
    return rates.mean(), rates.std() / 20


@pytest.mark.parametrize(
    ("kind", "options", "override", "snr_db"),
    [
        (vp.THPPrecoder, {}, with_noisy_call, 25),
        pytest.param(
            vp.THPPrecoder, {"csi_error_variance": 0.5}, with_noisy_precode, 5, marks=SLOW
        ),
        (vp.MMSEPrecoder, {}, with_noisy_call, 15),
        pytest.param(vp.THPPrecoder, SHAPED, with_noisy_call, 15, marks=SLOW),
    ],
)
def test_each_route_to_a_csi_error_gives_the_same_rate(kind, options, override, snr_db):
    phy.config.seed = 1
    tf.random.set_seed(1)
    link = {"block_length": 8} if options == SHAPED else {}
    run = {"rate": True, "rel_error": 0, "max_vectors": 40_000, "batch_size": 5000, **link}
    (setting,) = small_sweep(kind(**options), snr_db, zeta_db=ZETA_DB, **run).rows
    (overridden,) = small_sweep(override(kind)(**options), snr_db, **run).rows
    error = (setting.rate_high - setting.rate_low) / 3.92
    assert overridden.rate == pytest.approx(setting.rate, abs=5 * error)

    coded = {"k": 80, "n": 160, "residual_interference": "per_user", **link}
    for model in (
        vp.CodedDownlinkModel(kind(**options), 2, 2, zeta_db=ZETA_DB, **coded),
        vp.CodedDownlinkModel(override(kind)(**options), 2, 2, **coded),
    ):
        rate, own_error = decoder_s_rate(model, snr_db)
        assert rate == pytest.approx(setting.rate, abs=3.5 * np.hypot(error, own_error))
    tf.random.set_seed(None)


def test_the_coded_model_decodes_with_a_csi_error_at_a_high_snr():
    phy.config.seed = 1
    bits, decided = vp.CodedDownlinkModel(vp.FSEPrecoder(), zeta_db=10)(25, 34.0)
    assert np.any(bits.numpy() != decided.numpy(), -1).mean() < 0.03


def test_an_error_that_an_override_adds_to_x_is_known_only_in_the_long_run():
    class Distorted(vp.THPPrecoder):
        def call(self, s, h, no):
            x, gamma = super().call(s, h, no)
            return x + 0.02 * (-1 + 0j) ** np.arange(2), gamma

    s, h = (tf.constant(x) for x in reference.link(4000, 2, 2))
    s, h, no = s[:, None], h[:, None], tf.constant(1e-4, tf.float64)
    sent = precode_as_written(Distorted(), s, h, no, lambda: (s, h))
    leak = sent.user_interference - vp.THPPrecoder().precode(s, h, no).user_interference
    np.testing.assert_allclose(leak / sent.gamma[..., None], 2 * 0.02**2, rtol=0.1)


@pytest.mark.system
def test_released_models_go_on_only_with_the_receiver_that_they_had(tmp_path):
    out = shutil.copy(DATA / "receivers-format-1.csv", tmp_path)
    curves, run = released_csi_curves.curves(), released_csi_curves.RUN | {"max_vectors": 4000}
    with pytest.raises(FileExistsError, match="give the model knows_csi_error=False"):
        vp.sweep(curves, out=out, **run)
    curves["noisy"].knows_csi_error = False
    assert tallies(vp.sweep(curves, out=out, **run)) == tallies(vp.sweep(curves, **run))


@pytest.mark.system
def test_released_overrides_go_on_unless_their_rate_was_wrong(tmp_path, monkeypatch):
    monkeypatch.setattr(vp, "__version__", "later")
    out = shutil.copy(DATA / "overrides-format-2.csv", tmp_path)
    curves, run = released_csi_curves.overrides(), released_csi_curves.RUN | {"max_vectors": 4000}
    with pytest.raises(FileExistsError, match="'coarse' or its link no longer computes"):
        vp.sweep({"coarse": curves.pop("coarse")}, out=out, rate=True, num_users=2, **run)
    resumed = vp.sweep(curves, out=out, rate=True, num_users=2, **run)
    assert [row.vectors for row in resumed.rows] == [4000, 2000]
