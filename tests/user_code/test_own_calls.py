"""An override of `call` or `precode` is demapped with the interference of what it really sends."""

import warnings

import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep
from tests.released_csi_curves import CoarseChannel
from vp_sionna.layers.as_written import precode_as_written

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINK = {"num_users": 4, "num_antennas": 32, "rate": True, "rel_error": 0, "max_vectors": 4000}


def matched_filter(s, h):
    v = tf.reduce_sum(tf.math.conj(h) * s[..., None], -2) / h.shape[-1]
    gamma = tf.reduce_sum(tf.abs(v) ** 2, -1)
    return v / tf.cast(tf.sqrt(gamma), v.dtype)[..., None], gamma


class OwnCall(vp.MMSEPrecoder):
    def call(self, s, h, no=None):
        return matched_filter(s, h)


class FromTheBase(vp.Precoder):
    modulo, call = False, OwnCall.call


class OwnPrecode(vp.MMSEPrecoder):
    def precode(self, s, h, no=None):
        x, gamma = matched_filter(s, h)
        return super().precode(s, h, no)._replace(x=x, gamma=gamma)


class PassesOn(vp.FSEPrecoder):
    def call(self, s, h, no):
        return super().call(s, h, no)


@pytest.mark.parametrize("kind", [OwnCall, FromTheBase, OwnPrecode])
def test_matched_filtering_keeps_its_rate_at_a_high_snr(kind):
    (row,) = small_sweep(kind(), 40, **LINK).rows
    assert row.ber == pytest.approx(8e-4, rel=0.6) and row.rate == pytest.approx(1.99, abs=0.01)


@pytest.mark.parametrize("kind", [OwnCall, OwnPrecode, CoarseChannel])
def test_the_interference_is_what_numpy_finds_at_the_users(kind):
    s, h = reference.link(50, 2, 3)
    inputs = tf.constant(s[:, None]), tf.constant(h[:, None])
    sent = precode_as_written(kind(), *inputs, tf.constant(0.01, tf.float64), lambda: inputs)
    if kind is CoarseChannel:  # The parent's own, and the mean of the error in its channel.
        coarse, gamma = h.real.round() + 1j * h.imag, sent.gamma.numpy()
        error = np.sqrt(gamma) * np.einsum("num,nm->nu", coarse, sent.x[:, 0]) - s
        expected = abs(error - 8**0.5 * np.round(error / 8**0.5)) ** 2
        expected += gamma * np.mean(abs(h - coarse) ** 2, (0, 2))
    else:  # The mean over QPSK data.
        expected = np.sum(abs(h @ h.conj().swapaxes(1, 2) / 3 - np.eye(2)) ** 2, -1)
    np.testing.assert_allclose(sent.user_interference[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"normalization": "block", "receiver": "shaped"}])
def test_an_override_that_changes_nothing_has_its_parent_s_sums(options):
    curves = {"own": PassesOn(**options), "parent": vp.FSEPrecoder(**options)}
    link = {"block_length": 8, "measure": ["rate", "nodes"], "rel_error": 0, "max_vectors": 4000}
    own, parent = small_sweep(curves, 8, **link).rows
    assert own.tally == pytest.approx(parent.tally, rel=1e-4)


def test_a_call_that_replaces_the_search_is_not_given_its_parent_s_nodes():
    class Replaced(vp.FSEPrecoder):
        call = OwnCall.call

    with pytest.raises(ValueError, match="nodes cannot be measured"):
        small_sweep(Replaced(), measure="nodes")


@pytest.mark.parametrize("name", ["fse", "mmse:power_allocation=equal_power"])
def test_the_mean_gamma_does_not_depend_on_the_receiver(name):
    link = {"block_length": 16, "path_loss_db": [0, 20], "rel_error": 0, "max_vectors": 1600}
    curves = f"{name}{',' if ':' in name else ':'}normalization=block,receiver=classic,shaped"
    with warnings.catch_warnings(action="ignore"):
        classic, shaped = small_sweep(curves, 5, measure="gamma", **link).rows
    assert shaped.mean_gamma == pytest.approx(classic.mean_gamma, rel=1e-6)
