import pickle
import sys
import types
from importlib import metadata

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import reference
from tests.closed_forms import mrt_ber
from tests.helpers import agrees


@pytest.fixture(autouse=True)
def seeded():
    phy.config.seed = 1


@pytest.mark.parametrize("graph_mode", ["default", "graph", "xla"])
def test_sim_ber_meets_the_closed_form_in_every_graph_mode(graph_mode):
    model = vp.DownlinkModel(vp.ZFPrecoder(), 1, 2)
    ber, _ = phy.utils.sim_ber(model, [0.0, 5.0], 50_000, 3, graph_mode=graph_mode, verbose=False)
    snr_db = np.array([0, 5]) + 10 * np.log10(2)
    np.testing.assert_allclose(ber, mrt_ber(snr_db, 2), rtol=0.06)


@pytest.mark.parametrize("graph_mode", ["graph", pytest.param("xla", marks=pytest.mark.system)])
def test_plot_ber_meets_a_reference_row_with_csi_error(graph_mode):
    model = vp.DownlinkModel(vp.THPPrecoder(9, regularization=2), zeta_db=25)
    ber, _ = phy.utils.PlotBER().simulate(
        model,
        [17 - 10 * np.log10(8)],
        20_000,
        6,
        graph_mode=graph_mode,
        show_fig=False,
        verbose=False,
    )
    assert float(ber[0]) == pytest.approx(3.506e-3, rel=0.07)


def test_a_non_finite_link_raises_or_poisons_its_batch():
    model = vp.DownlinkModel(vp.ZFPrecoder(), 2, 2, spatial_corr=lambda h: h * [[1], [0]])
    with pytest.raises(tf.errors.InvalidArgumentError, match="not finite"):
        model(4, 10.0)
    assert np.isnan(tf.function(model, jit_compile=True)(4, 10.0)[1]).all()


@pytest.mark.parametrize("graph_mode", ["graph", pytest.param("xla", marks=pytest.mark.system)])
def test_the_coded_link_has_a_waterfall_under_sim_ber(graph_mode):
    model = vp.CodedDownlinkModel(vp.FSEPrecoder(), 2, 2, k=60, n=120)
    ber, bler = phy.utils.sim_ber(model, [-8.0, 9.0], 50, 1, graph_mode=graph_mode, verbose=False)
    assert model.bits_per_vector == 2
    assert ber[0] > 0.1 and bler[0] > 0.9 and bler[1] == 0


def test_the_modulo_demapper_beats_sionna_s_plain_one():
    models = {
        name: vp.CodedDownlinkModel(vp.FSEPrecoder(), 2, 2, k=60, n=120, demapper=name)
        for name in ("modulo", "plain")
    }
    options = {"rel_error": 0, "max_vectors": 90_000, "progress": False}
    modulo, plain = vp.sweep(models, ebno_db=3, **options).rows
    assert modulo.bler_high < plain.bler_low


def test_models_survive_a_keras_round_trip(tmp_path):
    correlation = phy.channel.KroneckerModel(phy.channel.exp_corr_mat(0.5j, 3))
    model = vp.CodedDownlinkModel(
        vp.QRDMPrecoder(3), 2, 3, k=20, n=40, block_length=2, zeta_db=20, spatial_corr=correlation
    )
    model.save(tmp_path / "link.keras")
    expected = model(6, 0.0)
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    phy.config.seed = 1
    np.testing.assert_array_equal(loaded(6, 0.0), expected)


def stored(**options):
    h = reference.link(3, 5, 3)[1]
    h[:, 1] = 0
    return vp.load_channels(h, "batch,user,antenna", **options)


@pytest.mark.parametrize("mode", ["graph", pytest.param("xla", marks=pytest.mark.system)])
@pytest.mark.parametrize(
    "link",
    [
        {"num_users": 2, "num_antennas": 3, "k_factor_db": 10, "correlation": 0.8},
        {"channels": stored(users=[0, 2]), "path_loss_db": [0, 3]},
        {"channels": stored(groups=True), "num_users": 2, "zeta_db": 10, "csi_per_user": True},
    ],
)
def test_a_saved_or_pickled_model_has_the_ber_of_a_sweep_on_any_link(tmp_path, link, mode):
    vp.DownlinkModel(vp.ZFPrecoder(), **link).save(tmp_path / "link.keras")
    model = pickle.loads(pickle.dumps(keras.saving.load_model(tmp_path / "link.keras")))
    options = {"snr_db": 8, "progress": False, "batch_size": 20_000}
    (ours,) = vp.sweep(model, rel_error=0.03, mode=mode, **options).rows
    (theirs,) = vp.sweep("zf", rel_error=0.005, mode="graph", **link, **options).rows
    assert agrees(ours, theirs.ber) and ours.link == theirs.link
    assert ours.defined.channel == theirs.channel


def test_a_model_follows_a_setting_that_is_changed_later():
    model = vp.DownlinkModel(vp.ZFPrecoder(), 2, 2)
    assert np.array_equal(*model(500, 60.0))
    model.zeta_db = 0
    assert np.mean(np.not_equal(*model(500, 60.0))) > 0.1


def test_a_subclass_keeps_its_own_attributes_that_are_named_as_settings():
    class Own(vp.DownlinkModel):
        def __init__(self):
            super().__init__(vp.ZFPrecoder(), 2, 2)
            self.correlation, self.channels, self.link = 0.9, "mine", "downlink"

    decisions = []
    for model in Own(), vp.DownlinkModel(vp.ZFPrecoder(), 2, 2):
        phy.config.seed = 1
        decisions.append(model(500, 5.0)[1])
    np.testing.assert_array_equal(*decisions)


def test_sionna_2_gets_a_message_that_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", types.SimpleNamespace(__version__="2.0.1"))
    with pytest.raises(
        ImportError, match=r'found Sionna 2.0.1.*pip install "sionna-no-rt>=1.2.2,<2"'
    ):
        vp.DownlinkModel(vp.FSEPrecoder())


def test_a_mixed_install_is_named_with_both_mends(monkeypatch):
    versions = {"sionna": "2.2.0", "sionna-no-rt": "1.2.2"}
    monkeypatch.setattr(metadata, "version", versions.get)
    with pytest.raises(ImportError, match="overwritten each other.*pip install sionna==2.2.0"):
        vp.DownlinkModel(vp.FSEPrecoder())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_users": 5}, "more users than antennas"),
        (
            {"spatial_corr": phy.channel.KroneckerModel(tf.eye(3, dtype=tf.complex64))},
            "must be 4 x 4",
        ),
        ({"path_loss_db": [0, 3]}, "has 2 values"),
        ({"residual_interference": "False"}, "True, False"),
        ({"n": 481}, "multiple of 2"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        vp.CodedDownlinkModel(vp.FSEPrecoder(), **options)
