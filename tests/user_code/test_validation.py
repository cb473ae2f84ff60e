"""Rounding is not taken for physics, and a precoder that breaks the rules is warned of."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import vp_sionna as vp
from tests import reference
from tests.helpers import agrees, legend, small_sweep, tallies

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
DEEP = {"sampling": "importance", "batch_size": 5000, "num_users": 4, "rel_error": 0.05}
SHORT = {"rel_error": 0, "max_vectors": 500}


def test_zero_forcing_has_no_floor_and_stays_one_curve(tmp_path):
    """The least eigenvalue of a square h h^H has the density U at 0, so the BER is U / (2 SNR)."""
    results = small_sweep("zf", [40, 70, 80, 110], out=tmp_path / "ber.csv", **DEEP)
    assert [row.precision for row in results.rows] == ["single", *["double"] * 3]
    assert all(agrees(row, 2 / 10 ** (row.snr_db / 10)) for row in results.rows)
    assert results.required_snr("zf", 1e-7)[0] == pytest.approx(73.01, abs=0.2)
    assert legend(results.plot()) == ["ZF"]
    assert small_sweep("zf", [40, 70, 80, 110], out=tmp_path / "ber.csv", **DEEP) == results


def test_plain_sampling_and_a_channel_s_own_scale_count_too():
    h = reference.link(20, 2)[1]
    h[:, 1] = h[:, 0] + 1e-4 * h[:, 1]
    with pytest.warns(UserWarning, match="mean power"):
        channels = vp.load_channels(1e3 * h, "batch,user,antenna")
    (row,) = small_sweep("zf", 30, channels=channels, rel_error=0.03).rows
    gamma = np.sum(abs(np.linalg.inv(1e3 * h)) ** 2, (1, 2))
    assert row.precision == "double" and agrees(row, stats.norm.sf(np.sqrt(1e3 / gamma)).mean())
    assert small_sweep("zf", 90, zeta_db=20, **SHORT).rows[0].precision == "single"


class SingleOnly(vp.THPPrecoder):
    def search(self, lower, symbols):
        return super().search(lower, symbols * tf.constant(1.0))


@pytest.mark.parametrize(
    ("curve", "snr_db", "precision"),
    [
        (lambda: "zf:precision=single", 80, "single"),
        (SingleOnly, 80, "single"),
        (lambda: [vp.DownlinkModel(vp.ZFPrecoder(), 2, 2), "mmse"], 80, "single"),
        (lambda: "zf", 160, "double"),
    ],
)
def test_a_precision_that_cannot_serve_is_flagged(curve, snr_db, precision):
    with pytest.warns(RuntimeWarning, match=f"from {snr_db} dB on, the rounding of {precision}"):
        assert small_sweep(curve(), [10, snr_db], **SHORT).rows[1].precision == precision


def test_a_point_saved_in_single_goes_on_in_single_and_is_flagged(tmp_path):
    options = {"precoders": "zf", "snr_db": 80, "out": tmp_path / "ber.csv", **SHORT}
    for precision in "single", None:
        with pytest.warns(RuntimeWarning, match="false floor; sweep it afresh"):
            assert small_sweep(**options, precision=precision).rows[0].precision == "single"
    with pytest.raises(FileExistsError, match="precision = single, not double"):
        small_sweep(**options, precision="double")


@pytest.mark.parametrize("as_model", [False, True])
@pytest.mark.parametrize("gain", [2, 0.9])
def test_another_power_than_1_is_warned_of(gain, as_model):
    class Scaled(vp.THPPrecoder):
        def call(self, s, h, no):
            x, gamma = super().call(s, h, no)
            return gain * x, gamma / gain**2

    curve = [vp.DownlinkModel(Scaled(), 2, 2), "zf"] if as_model else Scaled()
    with pytest.warns(UserWarning, match=f"Scaled sends a mean power of {gain**2:.2g}"):
        small_sweep(curve, **SHORT)


def test_a_t_that_is_no_integer_is_warned_of_and_a_fair_subclass_is_not():
    class Fractional(vp.Precoder):
        def search(self, lower, symbols):
            return vp.SearchResult(-0.1 * symbols, symbols[:1], 0)

    class Linear(vp.MMSEPrecoder):
        pass

    with pytest.warns(UserWarning, match="Fractional chooses a t that is not an integer"):
        small_sweep(Fractional(), **SHORT)
    own, built_in = small_sweep([Linear(), "mmse"], 10, **SHORT).rows
    assert own.tally == built_in.tally


@pytest.mark.system
def test_a_wide_upper_limit_is_explained_and_a_search_can_declare_that_it_has_no_floor():
    class Own(vp.FSEPrecoder):
        def search(self, lower, symbols):
            return super().search(lower, symbols)

    options = DEEP | {"num_users": 3, "rel_error": 0.15, "max_vectors": 20_000}
    with pytest.warns(RuntimeWarning, match="upper limit") as caught:
        (wide,) = small_sweep(Own(reduction="lll"), 36, **options).rows
    assert "set has_floor = False" in str(caught[-1].message)
    Own.has_floor = False
    own, built_in = small_sweep([Own(reduction="lll"), "fse:reduction=lll"], 36, **options).rows
    assert own.tally == pytest.approx(built_in.tally, rel=1e-3)
    assert own.stop == "precision" and own.ber_high < wide.ber_high / 3


def test_a_sweep_follows_a_variable_and_a_patched_class(monkeypatch):
    precoder = vp.THPPrecoder()
    precoder.regularization = tf.Variable(1.0)
    for value in 1, 4:
        precoder.regularization.assign(value)
        own, named = small_sweep({"own": precoder, "named": f"thp:regularization={value}"}, 6).rows
        assert own.tally == named.tally and own.regularization == value
    unperturbed = tallies(small_sweep({"thp": "thp:T=1"}, **SHORT))
    assert tallies(small_sweep("thp", **SHORT)) != unperturbed
    monkeypatch.setattr(vp.THPPrecoder, "search", lambda _, __, s: vp.SearchResult(0 * s, s[:1], 0))
    assert tallies(small_sweep("thp", **SHORT)) == unperturbed


@pytest.mark.parametrize(
    ("idle", "plain", "options"),
    [
        ("zf:reduction=lll", "zf", {}),
        ("mmse:reduction=lll", "mmse", {}),
        ("mmse:ordering=sorted", "mmse", {}),
        ("zf:regularization=2", "zf", {}),
        ("zf", "zf", {"regularization": 2}),
        ("zf:csi_error_variance=0.1", "zf", {}),
        ("mmse:normalization=block", "mmse", {"block_length": 2}),
        ("thp:T=3,reduction=lll", "thp:reduction=lll", {}),
        ("thp:user_gains=2/2", "thp", {}),
        ("zf", "zf", {"zeta_db": 10, "csi_per_user": True}),
    ],
)
def test_an_option_without_effect_is_warned_of_and_the_result_stays(idle, plain, options):
    with pytest.warns(UserWarning, match="has no effect"):
        first, second = small_sweep({"idle": idle, "plain": plain}, 6, **options, **SHORT).rows
    assert first.tally == pytest.approx(second.tally, rel=1e-5)


def test_two_locations_with_one_channel_are_named():
    h = reference.link(6, 1, 4)[1][:, 0]
    h[4] = h[1]
    with pytest.warns(RuntimeWarning, match="locations 1 and 4 have the same channel"):
        small_sweep("zf", 6, channels=vp.load_channels(h, "user,antenna", groups=True))
