import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

from tests import reference
from vp_sionna.lattice.factorization import factorize
from vp_sionna.lattice.real_form import real_channel, wrap
from vp_sionna.lattice.tree import nth_distance, nth_nearest


def factors_of(h, alpha, num_largest=None):
    factors = factorize(real_channel(tf.constant(h)), tf.constant(alpha, tf.float64), num_largest)
    order = None if factors.order is None else factors.order.numpy().T.astype(int)
    return np.moveaxis(factors.lower, -1, 0), np.transpose(factors.q1), order


@given(
    st.integers(1, 5), st.integers(0, 3), st.sampled_from([0, 1e-6, 0.04, 40]), st.integers(0, 99)
)
def test_factors_invert_the_regularised_gram_matrix(users, spare, alpha, seed):
    _, h = reference.link(3, users, users + spare, seed=seed)
    for channel, lower, q1 in zip(h, *factors_of(h, alpha)[:2]):
        matrix = reference.real_matrix(channel)
        inverse = np.linalg.inv(matrix @ matrix.T + alpha * np.eye(2 * users))
        np.testing.assert_allclose(lower.T @ lower, inverse, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(q1 @ lower, matrix.T @ inverse, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("form", ["cpu", "gpu"])
@pytest.mark.parametrize(("users", "num_largest"), [(1, None), (3, 2), (5, None), (9, 0)])
def test_each_kernel_gives_the_factors_of_the_plain_form(kernels, form, users, num_largest):
    _, h = reference.link(6, users, users + 1)
    plain = factors_of(h, 0.1, num_largest)
    kernels(form)
    for ours, theirs in zip(
        factors_of(h, 0.1, num_largest)[: 2 if num_largest is None else 3], plain
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("num_largest", [0, 1, 2, 8])
def test_pivots_follow_the_greedy_rule(num_largest):
    _, h = reference.link(40, 4, 5)
    lowers, _, orders = factors_of(h, 0.1, num_largest)
    for channel, lower, order in zip(h, lowers, orders):
        assert list(order) == reference.sorted_order(channel, 0.1, num_largest)
        np.testing.assert_allclose(abs(lower), abs(reference.lower(channel, 0.1, order)), atol=1e-9)


@given(st.floats(-12, 12) | st.sampled_from([0.0, 0.5, -1.5, 4.0]), st.sampled_from([1, 3, 9]))
def test_children_come_nearest_first_and_each_once(ideal, count):
    ranks, centre = tf.range(count, dtype=tf.float64), tf.constant(ideal, tf.float64)
    children = nth_nearest(centre, ranks, count).numpy()
    distances = sorted(abs(c - ideal) for c in reference.candidates(count))
    assert sorted(children) == list(reference.candidates(count))
    np.testing.assert_allclose(abs(children - ideal), distances, atol=1e-12)
    np.testing.assert_allclose(nth_distance(centre, ranks, count), distances, atol=1e-12)


def test_wrap_stays_in_the_half_open_interval_at_its_edges():
    tau = 2 * 2**0.5
    edges = np.float32(tau * (np.arange(-50, 50) + 0.5))
    x = np.concatenate([np.nextafter(edges, -np.inf), edges, np.nextafter(edges, np.inf)])
    wrapped = wrap(tf.constant(x), tau).numpy()
    assert (wrapped >= np.float32(-tau / 2)).all() and (wrapped < np.float32(tau / 2)).all()
    turns = (x - wrapped) / tau
    np.testing.assert_allclose(turns, np.round(turns), atol=1e-4)
