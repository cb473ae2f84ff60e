"""The sweep's own link and `DownlinkModel` count the same errors on the same draws."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from sionna import phy

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep
from tests.own_curves import Rounding
from vp_sionna.lattice.real_form import complex_channel
from vp_sionna.layers.precoder import options_of
from vp_sionna.sampling.draws import draw
from vp_sionna.spec.link import Link
from vp_sionna.spec.names import Spec

COUNT, BLOCK, SNR_DB = 200, 3, 14
LINK = {
    "num_users": 2,
    "num_antennas": 3,
    "zeta_db": 15,
    "csi_per_user": True,
    "path_loss_db": (0, 6),
    "spatial_corr": phy.channel.KroneckerModel(2 * phy.channel.exp_corr_mat(0.7 + 0.2j, 3)),
}


class Halved(vp.THPPrecoder):
    def call(self, s, h, no):
        x, gamma = super().call(s, h, no)
        return x / 2, 4 * gamma


class Pessimist(vp.FSEPrecoder):
    def precode(self, s, h, no):
        return super().precode(s, h, 10 * no)


class OtherPivots(vp.QRDMPrecoder):
    def _num_largest_pivots(self):
        return 4


def model_errors(precoder):
    """The model's errors per draw, with its sources replaced by the sweep's draws."""
    bits = precoder.num_bits_per_symbol
    numbers = COUNT, "double", tf.constant(1, tf.int64), tf.constant(0, tf.int64)
    white = draw(Link(2, 3, bits, BLOCK, zeta_db=0), *numbers)
    h, estimate = (complex_channel(x) for x in (white.channel, white.estimate))
    cells, noise = (x.numpy().T for x in (white.pam_indices, white.noise))
    sent = []
    for user, size in enumerate(np.broadcast_to(bits, 2)):
        points = phy.mapping.qam(int(size), precision="double")
        amplitudes = np.unique(points.real.round(9))
        s = (
            amplitudes[cells[..., user].astype(int)]
            + 1j * amplitudes[cells[..., user + 2].astype(int)]
        )
        sent.append(abs(s[..., None] - points).argmin(-1)[..., None] >> np.arange(size)[::-1] & 1)
    sent = (
        np.stack(sent, 1).reshape(COUNT, 2, -1)
        if isinstance(bits, int)
        else np.concatenate(sent, -1)
    )

    model, matrices = (
        vp.DownlinkModel(precoder, block_length=BLOCK, **LINK),
        iter([h, estimate - h]),
    )
    model._source, model._rayleigh = (
        lambda _: tf.constant(sent, tf.float64),
        lambda _: next(matrices),
    )
    model._noise = lambda y, no: y + np.sqrt(no / 2) * (noise[..., :2] + 1j * noise[..., 2:])
    b, b_hat = model(COUNT, SNR_DB - 10 * np.log10(model.bits_per_vector))
    return np.sum(b != b_hat, (1, 2))


NAMES = ["zf", "mmse:power_allocation=equal_power", "thp:user_gains=1/0.5", "qrdm:ordering=sorted"]
NAMES += ["fse:normalization=block,csi_error_variance=0.02", "fse:mode=table", "se"]


@pytest.mark.parametrize(
    ("bits", "makers"),
    [
        (4, [*NAMES, Rounding, Halved, Pessimist]),
        ((2, 6), ["mmse", "fse:power_allocation=equal_power"]),
    ],
)
def test_each_precoder_counts_the_same_errors_in_both(bits, makers):
    shared = {"num_bits_per_symbol": bits, "precision": "double"}
    curves = {
        str(m): Spec.parse(m).build(shared) if isinstance(m, str) else m(**shared) for m in makers
    }
    options = {"rel_error": 0, "max_vectors": COUNT * BLOCK, "batch_size": COUNT}
    for row in small_sweep(curves, SNR_DB, block_length=BLOCK, **LINK, **options).rows:
        errors = model_errors(curves[row.precoder])
        assert (row.bit_errors, row.bit_errors_sq) == (errors.sum(), (errors**2).sum()), (
            row.precoder
        )
        assert row.counted_ber_low * 0.95 < row.ber < row.counted_ber_high * 1.05


def test_an_override_of_the_call_is_run_as_written():
    options = {"rel_error": 0, "max_vectors": 1000, "regularization": 0}
    halved = small_sweep(Halved(regularization=0), 16, **options).rows[0]
    assert halved.ber == pytest.approx(
        small_sweep("thp", 16 - 20 * np.log10(2), **options).rows[0].ber, rel=1e-4
    )


def test_a_hook_overridden_under_its_private_name_still_counts():
    assert options_of(OtherPivots(ordering="sorted")).num_largest_pivots == 4


def test_what_a_link_cannot_run_as_written_is_refused():
    class Wider(vp.THPPrecoder):
        tau = 3.0

    with pytest.raises(ValueError, match="tau = 3"):
        small_sweep(Wider())
    with pytest.raises(TypeError, match="overrides call"):
        vp.OFDMPrecoder(
            phy.ofdm.ResourceGrid(2, 4, 1e3),
            phy.mimo.StreamManagement(np.ones([1, 1]), 1),
            Halved(),
        )


def test_double_precision_sees_a_channel_set_unrounded():
    h = reference.link(20, 2)[1]
    h[:, 1] = h[:, 0] + 1e-7 * h[:, 1]
    gamma = np.sum(abs(np.linalg.inv(h)) ** 2, (1, 2))
    channels = vp.load_channels(h, "batch,user,antenna")
    (row,) = small_sweep("zf", 150, channels=channels, precision="double", rel_error=0.03).rows
    assert row.ber == pytest.approx(stats.norm.sf(np.sqrt(1e15 / gamma)).mean(), rel=0.06)
