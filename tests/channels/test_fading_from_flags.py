import numpy as np
import pytest
import tensorflow as tf
from scipy import linalg, special, stats

from tests.helpers import agrees, small_sweep
from vp_sionna.lattice.real_form import complex_channel
from vp_sionna.sampling.draws import draw
from vp_sionna.spec.link import Link

PRECISE = {"rel_error": 0.02, "batch_size": 20_000}


def channels(link, first=0, count=40_000):
    position = (tf.constant(number, tf.int64) for number in (1, first))
    return complex_channel(draw(link, count, "double", *position).channel).numpy()


@pytest.mark.parametrize("mode", ["graph", pytest.param("xla", marks=pytest.mark.system)])
def test_one_user_meets_the_closed_form_of_rician_fading(mode):
    """2 (K + 1) |h|^2 is non-central chi-square, whatever the angle."""
    link = {"num_users": 1, "num_antennas": 3, "k_factor_db": [0, 10], "mode": mode}
    for row in small_sweep("zf", 5, **link, **PRECISE).rows:
        k = 10 ** (row.k_factor_db / 10)
        gain = stats.ncx2(6, 6 * k, scale=1 / (2 * (k + 1)))
        assert agrees(row, gain.expect(lambda g: stats.norm.sf(np.sqrt(10**0.5 * g))))
        assert row.channel == "rician"


def test_one_user_meets_the_closed_form_of_exponential_correlation():
    link = {"num_users": 1, "num_antennas": 3, "correlation": [0.5, 0.9]}
    for row in small_sweep("zf", 8, **link, **PRECISE).rows:
        snrs = linalg.eigvalsh(linalg.toeplitz(row.correlation ** np.arange(3))) * 10**0.8 / 2
        shares = [np.prod(own / (own - snrs[snrs != own])) for own in snrs]
        assert agrees(row, np.dot(shares, 1 - np.sqrt(snrs / (1 + snrs))) / 2)


def test_each_user_s_angle_and_phase_are_drawn_anew_and_the_scatter_is_correlated():
    link = Link(2, 3, k_factor_db=3, correlation=0.6)
    h, share = channels(link), 10**0.3 / (1 + 10**0.3)
    # Over uniform angles, antennas n half wavelengths apart have the correlation J0(n pi).
    lags = np.arange(3)
    own = linalg.toeplitz(share * special.j0(np.pi * lags) + (1 - share) * 0.6**lags)
    rows = h.reshape(len(h), -1)
    np.testing.assert_allclose(rows.T @ rows.conj() / len(h), np.kron(np.eye(2), own), atol=0.02)
    assert abs(h.mean(0)).max() < 0.02
    np.testing.assert_array_equal(channels(link, 777, 5), h[777:782])


def test_a_pure_line_of_sight_is_a_steering_vector_at_a_uniform_angle():
    h = channels(Link(2, 4, k_factor_db=200), count=5000)
    steps = h[..., 1:] / h[..., :-1]
    np.testing.assert_allclose(steps, steps[..., [0, 0, 0]], atol=1e-8)
    angles = np.arcsin(np.angle(steps[..., 0]) / np.pi)
    assert stats.kstest(angles.ravel(), stats.uniform(-np.pi / 2, np.pi).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(angles.T)[0, 1]) < 0.05


def test_correlation_and_spatial_corr_exclude_each_other():
    with pytest.raises(ValueError, match="pass one, not both"):
        small_sweep(correlation=0.5, spatial_corr=lambda h: h)
