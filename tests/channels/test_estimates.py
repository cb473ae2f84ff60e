"""What the transmitter knows, against codebooks that are searched in full and closed forms."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import vp_sionna as vp
from tests import reference
from vp_sionna.channels import estimates
from vp_sionna.channels.fading import draw_fading, error_variances
from vp_sionna.sampling.philox import Streams
from vp_sionna.spec.link import Link

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def drawn(count=20_000, dtype=tf.complex64, **settings):
    streams = Streams(*(tf.constant(x, tf.int64) for x in (1, 0)), count)
    return [np.asarray(x) for x in draw_fading(Link(**settings), streams, dtype)]


def lost_share(h, known):
    return (np.sum(abs(h - known) ** 2, -1) / np.sum(abs(h) ** 2, -1)).ravel()


@pytest.mark.parametrize(("antennas", "bits"), [(2, 0), (2, 5), (4, 6), (7, 3)])
def test_feedback_has_the_errors_of_a_codebook_that_is_searched_in_full(antennas, bits):
    h, known, variance = drawn(4000, num_users=2, num_antennas=antennas, feedback_bits=bits)
    searched = reference.fed_back(np.random.default_rng(0), h, bits)
    assert stats.ks_2samp(lost_share(h, known), lost_share(h, searched)).pvalue > 1e-3
    leaks = [abs(np.sum((h - x)[:, 0] * x[:, 1].conj(), -1)) for x in (known, searched)]
    assert stats.ks_2samp(*leaks).pvalue > 1e-3
    np.testing.assert_allclose(variance, np.mean(abs(h - searched) ** 2), rtol=0.05)


@given(antennas=st.integers(2, 40), bits=st.integers(0, 34), seed=st.integers(0, 99))
def test_feedback_is_a_projection_with_the_known_mean_loss(antennas, bits, seed):
    h, white = reference.complex_normal(np.random.default_rng(seed), 2, 2000, 1, antennas)
    known = estimates.fed_back(tf.constant(h), tf.constant(white), bits).numpy()
    np.testing.assert_allclose(np.sum((h - known) * known.conj(), -1), 0, atol=1e-9)
    loss = 2.0**bits * special.beta(2.0**bits, antennas / (antennas - 1))
    assert estimates.feedback_loss(bits, antennas) == pytest.approx(loss, rel=1e-4)
    assert lost_share(h, known).mean() == pytest.approx(loss, rel=0.12 / (antennas - 1))


def test_single_precision_quantises_with_hundreds_of_bits():
    h, known, _ = drawn(500, num_users=2, num_antennas=64, feedback_bits=400)
    loss = special.gamma(64 / 63) * 2 ** (-400 / 63)
    assert lost_share(h, known).mean() == pytest.approx(loss, rel=0.01)


def test_the_prediction_has_the_correlation_and_an_orthogonal_error():
    h, known, variance = drawn(csi_correlation=0.8)
    assert np.mean(h * known.conj()) / np.std(known) == pytest.approx(0.8, abs=0.01)
    assert np.mean((h - known) * known.conj()) == pytest.approx(0, abs=0.005)
    np.testing.assert_allclose(variance, 0.36, rtol=1e-6)
    np.testing.assert_array_equal(h, drawn(zeta_db=10)[0])  # So curves over a setting are smooth.


def test_the_line_of_sight_does_not_age():
    h, known, _ = drawn(100, csi_correlation=0.1, k_factor_db=80)
    np.testing.assert_allclose(known, h, atol=1e-3)


def stored(**options):
    h, noise = reference.complex_normal(np.random.default_rng(0), 2, 300, 3, 4)
    known = h * [[1], [0.7], [0.5]] + noise * [[0.1], [0.3], [0.2]]
    return vp.load_channels(h * [[1], [0.7], [0.5]], "batch,user,antenna", known=known, **options)


@pytest.mark.parametrize(
    "link",
    [
        {"csi_correlation": 0.9, "k_factor_db": 3, "correlation": 0.8},
        {"csi_correlation": 0.9, "zeta_db": 5, "feedback_bits": 3},
        {"csi_correlation": 0.7, "spatial_corr": lambda h: 0.5 * h + 1},
        {"feedback_bits": 4, "csi": lambda h: tf.complex(tf.round(tf.math.real(h)), 0.0)},
        {"channels": stored(), "zeta_db": 10, "csi_per_user": True, "feedback_bits": 6},
        {"channels": stored(groups=True), "zeta_db": 10, "feedback_bits": 6, "num_users": 2},
    ],
)
def test_each_user_is_told_the_mean_of_its_error(link):
    link = {"num_users": 3, "num_antennas": 4} | link
    link["path_loss_db"] = [0, 6, 3][: link["num_users"]]
    h, known, variances = drawn(**link)
    errors = np.mean(abs(h - known) ** 2, -1).T
    np.testing.assert_allclose(error_variances(Link(**link)), errors.mean(1), rtol=0.03)
    for own, told in zip(errors, np.broadcast_to(variances, errors.shape)):
        for value in np.unique(told):  # In a group, it depends on the location.
            assert own[told == value].mean() == pytest.approx(value, rel=0.04)


def test_the_steps_run_in_the_order_of_a_real_link():
    link = {"count": 50, "csi_correlation": 0.9, "zeta_db": 10}
    before, after = drawn(**link)[1], drawn(**link, feedback_bits=3)[1]
    np.testing.assert_allclose(np.sum((before - after) * after.conj(), -1), 0, atol=1e-5)
    np.testing.assert_array_equal(drawn(**link, feedback_bits=3, csi=lambda h: 2 * h)[1], 2 * after)


@pytest.mark.parametrize("antennas", [1, 2, 4, 64])
def test_only_a_wrong_scale_or_phase_is_warned_of(antennas):
    rng = np.random.default_rng(0)
    h, noise = reference.complex_normal(rng, 2, 500, 2, antennas)
    for sound in h + 0.5 * noise, 0.8 * (0.8 * h + 0.6 * noise), reference.fed_back(rng, h, 2):
        estimates.warn_of_wrong_gain("it", h, sound)
    wrong = [h * abs(h[..., :1]) / h[..., :1], -h, 10 * h]
    if antennas > 1:
        wrong += [h / np.linalg.norm(h, axis=-1, keepdims=True), 0.8 * h]
    for estimate in wrong:
        with pytest.warns(UserWarning, match="scale and phase.*projection"):
            estimates.warn_of_wrong_gain("it", h, estimate)
