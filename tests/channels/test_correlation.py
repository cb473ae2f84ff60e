import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.linalg import toeplitz
from sionna.phy.channel import KroneckerModel, PerColumnModel, exp_corr_mat, one_ring_corr_mat

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep, tallies
from vp_sionna.channels import correlation

REAL = toeplitz(0.5 ** np.arange(4))
RINGS = one_ring_corr_mat([-45.0, -15, 15, 45], 4, sigma_phi_deg=5)


def thp_ber(spatial_corr):
    options = {"num_users": 4, "rel_error": 0.02, "batch_size": 10_000}
    return small_sweep("thp", 15, spatial_corr=spatial_corr, **options).rows[0].ber


def test_a_real_matrix_means_what_the_same_complex_one_does():
    assert thp_ber(KroneckerModel(REAL)) == pytest.approx(9.3e-3, rel=0.04)
    h = tf.constant(reference.link(5, 4)[1])
    for matrix in REAL, REAL.astype(np.float32), REAL.tolist(), tf.Variable(REAL), REAL[None]:
        ours = correlation.correlate(KroneckerModel(matrix, matrix), h)
        np.testing.assert_allclose(ours, KroneckerModel(REAL + 0j, REAL + 0j)(h), atol=1e-6)


def test_each_user_can_have_its_own_correlation_and_the_uplink_model_is_warned_of():
    assert thp_ber(vp.PerUserCorrelation(RINGS)) == pytest.approx(7.7e-3, rel=0.04)
    with pytest.warns(UserWarning, match="correlates the users.*PerUserCorrelation"):
        vp.DownlinkModel(vp.THPPrecoder(), spatial_corr=PerColumnModel(RINGS))


def test_sionna_s_models_are_applied_as_sionna_applies_them():
    h = tf.constant(reference.single(reference.link(5, 2, 3)[1])[0])
    per_column = exp_corr_mat([0.3j, 0.5, 0.2 - 0.6j], 2)
    for model in KroneckerModel(exp_corr_mat(0.7j, 3), per_column[2]), PerColumnModel(per_column):
        np.testing.assert_allclose(correlation.correlate(model, h), model(h), atol=1e-5)


def test_a_semidefinite_matrix_gives_its_covariance_and_a_ber():
    ring = one_ring_corr_mat(30.0, 16, sigma_phi_deg=5)
    root = correlation.correlate(KroneckerModel(ring), tf.eye(16, dtype=tf.complex128)[None])[0]
    np.testing.assert_allclose(tf.linalg.adjoint(root) @ root, ring, atol=1e-5)
    (row,) = small_sweep("thp", 5, num_antennas=16, spatial_corr=KroneckerModel(ring)).rows
    assert row.stop == "precision"


def test_a_callable_s_power_sets_the_csi_error():
    scaled, plain = (
        small_sweep("zf", snr_db, zeta_db=10, spatial_corr=law, rel_error=0, max_vectors=2000).rows[
            0
        ]
        for snr_db, law in [(50, lambda h: h / 100), (10, None)]
    )
    assert scaled.ber == pytest.approx(plain.ber, rel=1e-4)


def test_weak_correlated_channels_have_names_of_their_own():
    models = [KroneckerModel(1e-10 * exp_corr_mat(a, 4)) for a in (0.5, 0.9)]
    assert len({correlation.fading_name(model, 4, 4) for model in models}) == 2


@pytest.mark.parametrize("law", [KroneckerModel(REAL), vp.PerUserCorrelation(RINGS)])
def test_a_saved_model_keeps_its_correlation(tmp_path, law):
    model = vp.DownlinkModel(vp.ZFPrecoder(), spatial_corr=law)
    model.save(tmp_path / "link.keras")
    models = model, keras.saving.load_model(tmp_path / "link.keras")
    first, second = (
        vp.sweep(m, 10, max_vectors=500, batch_size=500, progress=False) for m in models
    )
    assert tallies(first) == tallies(second)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (KroneckerModel(RINGS), r"one matrix.*\[4, 4, 4\].*PerUserCorrelation"),
        (vp.PerUserCorrelation(RINGS[:3]), "1 or 4 matrices"),
        (KroneckerModel(np.tril(REAL)), "Hermitian"),
        (KroneckerModel(REAL * np.nan), "finite"),
        (KroneckerModel(REAL - 0.9 * np.eye(4)), "eigenvalue"),
        (tf.math.real, "must return complex"),
        (lambda h: h[:, :2], "keep the shape"),
    ],
)
def test_bad_correlations_are_named(law, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small_sweep("thp", num_users=4, spatial_corr=law)
