import numpy as np
import pytest
import tensorflow as tf
from fpylll import GSO, LLL, IntegerMatrix
from hypothesis import given, settings
from hypothesis import strategies as st

import vp_sionna as vp
from tests import reference
from vp_sionna.backend import forms
from vp_sionna.lattice import lll
from vp_sionna.lattice.real_form import real_channel
from vp_sionna.lattice.reduction import factorize_reduced

pytestmark = pytest.mark.usefixtures("untraced")


def ill_conditioned(count, users, bits=2, seed=0):
    s, h = reference.link(count, users, bits=bits, seed=seed)
    h[::2, -1] = (0.37 + 0.81j) * h[::2, 0] + 0.03 * h[::2, -1]
    return s, h


@settings(max_examples=8)
@given(st.integers(1, 5), st.sampled_from([0, 1e-3]), st.integers(0, 99))
def test_the_transform_is_unimodular_and_fpylll_finds_the_basis_reduced(users, alpha, seed):
    h = ill_conditioned(6, users, seed=seed)[1]
    factors = factorize_reduced(
        real_channel(tf.constant(h)), tf.constant(alpha, tf.float64), None, None
    )
    for channel, *found in zip(
        h, *(np.moveaxis(x, -1, 0) for x in (factors.lower, *factors.reduction))
    ):
        lower, transform, inverse = found
        np.testing.assert_array_equal(transform, np.rint(transform))
        np.testing.assert_array_equal(transform @ inverse, np.eye(2 * users))
        basis = reference.lower(channel, alpha) @ transform
        np.testing.assert_allclose(lower.T @ lower, basis.T @ basis, rtol=1e-6, atol=1e-7)
        # As a real basis, a complex reduced one has both parts of mu in the Lovasz condition.
        rows = IntegerMatrix.from_matrix(np.rint(2**30 * basis.T[::-1]).astype(int).tolist())
        assert LLL.is_reduced(rows, delta=lll.DELTA - 0.5, eta=0.501)
        gram = GSO.Mat(rows)
        gram.update_gso()
        for k in range(2, 2 * users, 2):
            mu_squared = gram.get_mu(k, k - 1) ** 2 + gram.get_mu(k, k - 2) ** 2
            assert gram.get_r(k, k) >= (lll.DELTA - mu_squared - 1e-6) * gram.get_r(k - 1, k - 1)


@pytest.mark.parametrize("ordering", ["natural", "sorted"])
def test_the_exact_search_finds_the_same_t_in_far_fewer_nodes(ordering):
    s, h = ill_conditioned(20, 3, bits=4)
    options = {"num_bits_per_symbol": 4, "regularization": 1e-3, "user_gains": [1, 2, 0.5]}
    plain = vp.SpherePrecoder(ordering="sorted", **options).precode(s, h, 0.01)
    reduced = vp.SpherePrecoder(ordering=ordering, reduction="lll", **options).precode(s, h, 0.01)
    for name in "perturbation", "x", "gamma", "interference":
        np.testing.assert_allclose(
            getattr(reduced, name), getattr(plain, name), rtol=1e-5, atol=1e-9
        )
    assert np.max(reduced.num_nodes) < np.max(plain.num_nodes) / 3


def test_wide_searches_around_the_ideal_child_are_exact():
    s, h = ill_conditioned(40, 2, bits=4)
    options = {"num_bits_per_symbol": 4, "regularization": 0}
    exact = vp.SpherePrecoder(ordering="sorted", **options).precode(s, h, 0.0).perturbation
    assert np.abs(exact).max() > 3
    for make, size in (
        (vp.FSEPrecoder, (3, 4)),
        (vp.QRDMPrecoder, (3, 27)),
        (vp.SpherePrecoder, (3,)),
    ):
        found = make(*size, reduction="lll", **options).precode(s, h, 0.0)
        np.testing.assert_array_equal(found.perturbation, exact)


def test_single_precision_reduces_a_condition_number_of_ten_thousand():
    s, h = reference.link(200, 12)
    left, values, right = np.linalg.svd(h)
    values[:, -1] = values[:, 0] / 1e4
    s, h = reference.single(s, left * values[:, None] @ right)
    x, gamma = vp.THPPrecoder(reduction="lll", regularization=0)(s, h, 0.0)
    z, _ = vp.ModuloReceiver()(reference.received(h, x), gamma, 0.0)
    np.testing.assert_allclose(z, s, atol=0.05)


def test_a_channel_that_reaches_the_cap_is_still_precoded_correctly(monkeypatch):
    s, h = ill_conditioned(20, 4)
    precoder = vp.THPPrecoder(reduction="lll", regularization=0)
    finished = precoder(s, h, 0.0)[1]
    monkeypatch.setattr(lll, "ROUNDS_PER_COLUMN", 1)
    x, gamma = precoder(s, h, 0.0)
    assert np.any(gamma > 1.01 * finished)
    np.testing.assert_allclose(
        vp.ModuloReceiver()(reference.received(h, x), gamma, 0.0)[0], s, atol=1e-9
    )


@pytest.mark.system
@pytest.mark.parametrize(("form", "users"), [("cpu", 4), ("gpu", 2)])
def test_compiled_single_precision_reaches_each_user_at_the_power_of_double(
    monkeypatch, form, users
):
    monkeypatch.setenv("VP_SIONNA_FORM", form)
    monkeypatch.setattr(forms, "_barrier", lambda x: x)
    s, h = ill_conditioned(2000, users)
    precoder = vp.QRDMPrecoder(3, reduction="lll", regularization=0)
    x, gamma = tf.function(precoder, jit_compile=True)(*reference.single(s, h), 0.0)
    np.testing.assert_allclose(
        vp.ModuloReceiver()(reference.received(h, x), gamma, 0.0)[0], s, atol=0.02
    )
    assert np.mean(np.isclose(gamma, precoder(s, h, 0.0)[1], rtol=0.01)) > 0.99
