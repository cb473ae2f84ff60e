"""The sum capacity and the effective SINR."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import vp_sionna as vp
from tests import reference


def test_the_capacity_of_one_user_and_of_parallel_ones_is_that_of_the_strongest():
    h = reference.complex_normal(np.random.default_rng(0), 5, 1, 3)
    no = 10.0 ** np.arange(6, -11, -4)[:, None]
    expected = np.log1p(np.sum(abs(h) ** 2, (1, 2)) / no) / np.log(2)
    np.testing.assert_allclose(vp.sum_capacity(h[None], no), expected, 1e-9)
    np.testing.assert_allclose(vp.sum_capacity([h * [[1], [0.5j], [0]]], no), expected, 1e-5)


def test_orthogonal_users_fill_water():
    gains, level = np.array([4, 1, 0.1]), (1 + 1 / 4 + 1) / 2  # The third stays dry.
    capacity = vp.sum_capacity(np.diag(np.sqrt(gains) + 0j).astype(np.complex64), 1)
    assert capacity.dtype == tf.float32
    assert float(capacity) == pytest.approx(np.log2(level * gains[:2]).sum(), rel=1e-6)


@given(st.integers(2, 5), st.integers(1, 5), st.integers(-20, 40), st.integers(0, 99))
def test_the_capacity_is_what_a_general_optimiser_finds(users, antennas, snr_db, seed):
    rng, no = np.random.default_rng(seed), 10 ** (-snr_db / 10)
    h = reference.complex_normal(rng, users, antennas) * rng.uniform(0.1, 1, (users, 1))

    def loss(powers):
        return -np.linalg.slogdet(np.eye(antennas) + h.conj().T * powers @ h / no)[1] / np.log(2)

    limits = {
        "bounds": [(0, 1)] * users,
        "constraints": {"type": "eq", "fun": lambda p: sum(p) - 1},
    }
    best = optimize.minimize(loss, np.full(users, 1 / users), tol=1e-13, **limits)
    assert float(vp.sum_capacity(h, no)) == pytest.approx(-best.fun, rel=1e-6)


def test_the_capacity_compiles_has_a_gradient_and_keeps_a_nan_to_itself():
    rng = np.random.default_rng(0)
    h, step = reference.complex_normal(rng, 2, 4, 3, 3) * [[[[1]]], [[[1e-4]]]]
    h[0, 1, 1] = np.nan

    @tf.function(jit_compile=True)
    def with_slope(h):
        with tf.GradientTape() as tape:
            tape.watch(h)
            capacity = vp.sum_capacity(h, 0.5)
        return capacity, tape.gradient(capacity, h)

    capacity, slope = with_slope(h)
    assert np.isnan(capacity).tolist() == [True, False, False, False]
    change = (vp.sum_capacity(h + step, 0.5) - vp.sum_capacity(h - step, 0.5)) / 2
    np.testing.assert_allclose(np.sum(slope * step.conj(), (1, 2)).real, change, atol=1e-7)


@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10])
def test_gaussian_noise_has_its_own_snr(bits):
    rng, snr_db = np.random.default_rng(0), np.array([-15, 0, 3 * bits - 3, 3 * bits + 1])
    no = 10 ** (-snr_db[:, None] / 10)
    z = reference.symbols(rng, (4, 5000), bits) + no**0.5 * reference.complex_normal(rng, 4, 5000)
    llr = vp.ModuloDemapper(bits, modulo=False)(z.astype(np.complex64), no)
    np.testing.assert_allclose(10 * np.log10(vp.effective_sinr(llr, bits)), snr_db, atol=0.2)


def test_llrs_that_tell_nothing_or_everything():
    llr = np.array([[0, 0], [np.nan, 1], [np.inf, -1e30]], np.float32)
    np.testing.assert_allclose(vp.effective_sinr(llr, 2), [0, np.nan, 30], 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vp.sum_capacity([[1j]], 0), "infinite"),
        (lambda: vp.sum_capacity([[1j]], -3), "SNR in dB"),
        (lambda: vp.effective_sinr([0.5, 1, 2], 2), "whole symbols"),
        (lambda: vp.effective_sinr([0.0, 1], 2), "decided bits"),
        (lambda: vp.effective_sinr([0.5] * 6, [2, 4]), "must be 2, 4"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
