"""The settings of imperfect CSI in sweeps, models and files."""

import pickle
import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import reference
from tests.helpers import agrees, drawn, legend, small_sweep, tallies
from vp_sionna.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AUTO = "csi_error_variance=auto"
H = reference.link(30, 2)[1]
SHORT = {"snr_db": 15, "rel_error": 0, "max_vectors": 1000}


@pytest.fixture
def out(tmp_path):
    return tmp_path / "ber.csv"


@keras.saving.register_keras_serializable("tests")
class Mixer(keras.layers.Layer):
    def build(self, shape):
        self.leak = self.add_weight(shape=(), initializer="zeros")

    def call(self, h):
        return h + tf.complex(self.leak, 0.0) * h[..., ::-1]


def network(leak):
    h = keras.Input([2, 2], dtype="complex64")
    model = keras.Model(h, Mixer()(h))
    model.set_weights([np.array(leak)])
    return model


def noisy(h, rng):
    return h + tf.complex(*tf.unstack(rng.normal([2, *h.shape], stddev=0.05**0.5)))


# The BERs are from a float64 NumPy program with full codebooks, and are good to about 1%.
@pytest.mark.parametrize(
    ("link", "bers"),
    [
        ({"feedback_bits": 8}, [0.151, 0.180, 0.0872, 0.0679]),
        pytest.param(
            {"csi_correlation": 0.95, "mode": "xla"},
            [0.101, 0.109, 0.0637, 0.0469],
            marks=pytest.mark.system,
        ),
    ],
)
def test_the_bers_are_those_of_a_separate_program(link, bers):
    curves = ["mmse", "thp", f"mmse:{AUTO}", f"thp:{AUTO}"]
    run = {"num_users": 4, "batch_size": 10_000, "rel_error": 0, "max_vectors": 50_000}
    results = small_sweep(curves, 20, **run, **link)
    assert [row.ber for row in results.rows] == pytest.approx(bers, rel=0.025)


def test_auto_is_the_mean_error_of_each_link_and_makes_one_curve():
    link = {"csi_correlation": [0.6, 0.8], "path_loss_db": [0, 10], **SHORT}
    results = small_sweep(f"mmse:{AUTO}", **link)
    stated = small_sweep(f"mmse:csi_error_variance={0.36 * 0.55}", **link)
    assert results.rows[1].tally == pytest.approx(stated.rows[1].tally, rel=1e-5)
    assert results.rows[0].tally != pytest.approx(stated.rows[0].tally, rel=1e-3)
    figure = results.plot()
    assert drawn(figure) == [[[0.6, 0.8], [row.ber for row in results.rows]]]
    assert legend(figure) == ["MMSE (regularised for the CSI error)"]


def test_the_command_sweeps_resumes_and_reports_lists(out, capsys):
    words = ["sweep", "--users", "2", "--precoder", f"mmse:{AUTO}", "--snr", "0,20", "--quiet"]
    words += ["--feedback-bits", "6,inf", "--csi-correlation", "0.99", "--mode", "graph"]
    words += ["--batch-size", "500", "--rel-error", "0", "--out", str(out), "--max-vectors"]
    assert main([*words, "500"]) == main([*words, "1000"]) == 0
    link = {"feedback_bits": [6, np.inf], "csi_correlation": 0.99, "max_vectors": 1000}
    assert vp.Results.load(out) == small_sweep(f"mmse:{AUTO}", [0, 20], rel_error=0, **link)
    capsys.readouterr()
    with warnings.catch_warnings(action="ignore"):  # The two SNRs are far apart.
        assert main(["report", str(out), "--ber", "0.1"]) == 0
    assert "6 feedback bits" in capsys.readouterr().out
    with pytest.raises(FileExistsError, match="csi_correlation = 0.99, not 0.9"):
        small_sweep(f"mmse:{AUTO}", out=out, **link | {"csi_correlation": 0.9})


def test_a_random_function_is_seeded_and_has_the_rate_of_the_same_setting(out):
    run = {"precoders": "mmse", "snr_db": 15, "rate": True, "rel_error": 0}
    small_sweep(csi=noisy, out=out, max_vectors=1000, **run)
    resumed = small_sweep(csi=noisy, out=out, max_vectors=20_000, **run)
    assert tallies(resumed) == tallies(small_sweep(csi=noisy, max_vectors=20_000, **run))
    (setting,) = small_sweep(zeta_db=10, max_vectors=100_000, **run).rows
    assert agrees(resumed.rows[0], setting.ber) and agrees(resumed.rows[0], setting.rate, "rate")


def test_a_keras_model_is_the_function_and_a_retrained_one_cannot_resume(out):
    model = network(0.25)
    saved = small_sweep("mmse", csi=model, out=out, **SHORT)
    plain = small_sweep("mmse", csi=lambda h: h + 0.25 * h[..., ::-1], **SHORT)
    assert saved.rows[0].tally == pytest.approx(plain.rows[0].tally, rel=1e-5)
    assert small_sweep("mmse", csi=network(0.25), out=out, **SHORT) == saved
    model.set_weights([np.array(0.2501)])
    for changed in model, None:
        with pytest.raises(FileExistsError, match="function spatial_corr or csi"):
            small_sweep("mmse", csi=changed, out=out, **SHORT)


@pytest.mark.parametrize("kind", ["network", "stored"])
def test_a_saved_model_keeps_its_csi(tmp_path, kind):
    link = {"csi": network(0.25), "csi_correlation": 0.95, "feedback_bits": 6}
    if kind == "stored":
        link = {"channels": vp.load_channels(H, "batch,user,antenna", known=H + 0.2 * H[::-1])}
    model = vp.CodedDownlinkModel(vp.MMSEPrecoder(), 2, 2, k=20, n=40, **link)
    model.save(tmp_path / "link.keras")
    loaded = pickle.loads(pickle.dumps(keras.saving.load_model(tmp_path / "link.keras")))
    decisions = []
    for own in model, loaded:
        phy.config.seed = 1
        decisions.append(own(30, 0.0))
    np.testing.assert_array_equal(*decisions)
    assert loaded.knows_csi_error and np.any(np.not_equal(*decisions[0]))


@keras.saving.register_keras_serializable("tests")
class Gain(keras.layers.Layer):
    def build(self, shape):
        self.gain = self.add_weight(shape=(), initializer="zeros")

    def call(self, h):
        return h * tf.complex(self.gain, 0.0)


def test_loading_does_not_judge_a_network_before_it_has_its_weights(tmp_path):
    trained = Gain()
    trained(tf.constant(H, tf.complex64))
    trained.set_weights([np.array(1.0)])
    vp.DownlinkModel(vp.MMSEPrecoder(), 2, 2, csi=trained).save(tmp_path / "link.keras")
    assert keras.saving.load_model(tmp_path / "link.keras").csi.get_weights() == [1.0]


def test_a_model_with_a_plain_function_says_how_to_save_it(tmp_path):
    with pytest.raises(ValueError, match="register_keras_serializable"):
        vp.DownlinkModel(vp.MMSEPrecoder(), csi=noisy).save(tmp_path / "link.keras")


def shadowed(h):
    return h * tf.complex(tf.random.uniform([tf.shape(h)[0], 1, 1], 0.5, 1.5), 0.0)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"csi_correlation": 1.1}, "at most 1, got 1.1"),
        ({"csi_correlation": -0.3}, "absolute value"),
        ({"csi_correlation": np.nan}, "finite"),
        ({"feedback_bits": 2.5}, "integer from 0"),
        ({"feedback_bits": [4, -1]}, "got -1"),
        ({"csi_correlation": 0.9, "channels": vp.load_channels(H, "batch,user,antenna")}, "known="),
        ({"csi_correlation": 0.9, "spatial_corr": shadowed}, "is random"),
        ({"csi_correlation": 0.9, "sampling": "importance"}, "cannot serve csi_correlation"),
        ({"feedback_bits": 4, "sampling": "importance"}, "cannot serve feedback_bits"),
        ({"csi": noisy, "sampling": "importance"}, "cannot serve csi;"),
        ({"csi": H}, "must be a function.*known="),
        ({"csi": tf.math.real}, "complex channels.*got float32"),
        ({"csi": lambda h: h[:, :1]}, "in the shape of h"),
        ({"csi": lambda h: h * np.nan}, "NaN"),
        ({"csi": lambda h: np.round(h, 1)}, "cannot be traced"),
        ({"csi": lambda h: h + np.random.default_rng().normal()}, "csi uses NumPy"),
        ({"csi": lambda h, rng: h + tf.complex(rng.normal([]), 0.0)}, "all channels of a call"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(link, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small_sweep("mmse", **link)


def test_a_layer_cannot_take_auto():
    with pytest.raises(ValueError, match="only a sweep takes it"):
        vp.THPPrecoder(csi_error_variance="auto")


def directions(h):
    return h / h[..., :1]


class Directions(vp.MMSEPrecoder):
    def call(self, s, h, no):
        return super().call(s, directions(h), no)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"csi": directions}, "csi returns is not on the scale and phase"),
        ({"precoders": Directions()}, "passes to its parent is not on the scale and phase"),
        ({"channels": vp.load_channels(H, "batch,user,antenna", known=1j * H)}, "scale and phase"),
        ({"csi": lambda h: h + 0.01 * shadowed(h)}, "cannot seed"),
        ({"precoders": f"mmse:{AUTO}"}, "no effect on mmse, as the transmitter knows"),
        ({"precoders": f"zf:{AUTO}", "zeta_db": 10}, "no effect on zf"),
        ({"feedback_bits": 4, "num_users": 1}, "no effect, as there is one antenna"),
    ],
)
def test_what_would_mislead_is_warned_of(options, message):
    with pytest.warns(UserWarning, match=message):
        small_sweep(**{"precoders": "mmse", **SHORT, **options})


def test_a_matched_filter_is_pointed_to_the_shaped_receiver():
    link = {"num_antennas": 64, "num_bits_per_symbol": 4, "block_length": 8, **SHORT, "snr_db": 30}
    with pytest.warns(UserWarning, match="receiver=shaped"):
        (biased,) = small_sweep("mmse:regularization=1e6", **link).rows
    name = "mmse:regularization=1e6,receiver=shaped,normalization=block"
    assert biased.ber > 0.2 and small_sweep(name, **link).rows[0].ber < 0.01
