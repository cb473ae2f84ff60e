import functools

import numpy as np
import pytest
import tensorflow as tf
from fpylll import CVP, LLL, IntegerMatrix
from hypothesis import given, settings
from hypothesis import strategies as st

import vp_sionna as vp
from tests import reference
from vp_sionna.lattice import qrdm, qrdm_beam
from vp_sionna.lattice.fse import fse_search
from vp_sionna.lattice.tree import Tree

pytestmark = pytest.mark.usefixtures("untraced")
NO = 0.01


def search(function, *size):
    return lambda matrix, s, tau: function(matrix, s, tau, *size)


# name: (precoder, its reference, the levels that take the largest pivot when sorted)
CASES = {
    "thp": (vp.THPPrecoder, search(reference.fse, 81, 0), 0),
    "thp T=3": (functools.partial(vp.THPPrecoder, 3), search(reference.fse, 3, 0), 0),
    "fse p=1": (functools.partial(vp.FSEPrecoder, 9, 1), search(reference.fse, 9, 1), 1),
    "fse p=2": (vp.FSEPrecoder, search(reference.fse, 3, 2), 2),
    "fse table": (functools.partial(vp.FSEPrecoder, mode="table"), search(reference.fse, 3, 2), 2),
    "qrdm": (vp.QRDMPrecoder, search(reference.qrdm, 9, 9), 0),
    "qrdm M>T": (functools.partial(vp.QRDMPrecoder, 3, 14), search(reference.qrdm, 3, 14), 0),
    # With M = 2, a user's two axes on the first two sorted levels would tie for the last place.
    "qrdm M<T": (functools.partial(vp.QRDMPrecoder, 7, 3), search(reference.qrdm, 7, 3), 0),
    "qrdm wide": (functools.partial(vp.QRDMPrecoder, 3, 40), search(reference.qrdm, 3, 40), 0),
    "sphere T=3": (functools.partial(vp.SpherePrecoder, 3), search(reference.exhaustive, 3), 0),
}


def shifts(precoder, s, h, no=NO):
    return reference.real(precoder.precode(s, h, no).perturbation.numpy())


def ill_conditioned(h, closeness):
    h = h.copy()
    h[::2, 1] = h[::2, 0] + closeness * h[::2, 1]
    return h


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("bits", "regularization", "ordering"), [(2, 1, "natural"), (4, 0, "natural"), (2, 2, "sorted")]
)
def test_each_search_matches_its_reference_vector_by_vector(name, bits, regularization, ordering):
    make, search_one, num_largest = CASES[name]
    s, h = reference.link(30, 3, bits=bits, seed=bits)
    h = ill_conditioned(h, 0.2)  # so that t often meets its bound
    alpha, tau = regularization * 3 * NO, reference.tau(bits)
    precoder = make(num_bits_per_symbol=bits, regularization=regularization, ordering=ordering)
    found = precoder.precode(s, h, NO)
    for i in range(len(s)):
        order = (
            range(6) if ordering == "natural" else reference.sorted_order(h[i], alpha, num_largest)
        )
        matrix, levels = reference.lower(h[i], alpha, list(order)), reference.real(s[i])[order]
        leaves = search_one(matrix, levels, tau)
        assert list(reference.real(found.perturbation[i].numpy())[order]) == list(leaves[0])
        metrics = [reference.metric(matrix, levels, leaf, tau) for leaf in leaves]
        np.testing.assert_allclose(np.sort(found.leaf_metrics[i]), metrics, rtol=1e-8)


@pytest.mark.parametrize("form", ["plain", "cpu", "gpu"])
@pytest.mark.parametrize(
    ("count", "survivors"), [(9, 9), (3, 14), (7, 2), (3, 1), (1, 4), (5, 32), (3, 40)]
)
def test_each_form_s_pruning_keeps_the_reference_beam(kernels, count, survivors, form):
    if form != "plain":
        kernels(form)
    s, h = reference.link(30, 3)
    h, tau = ill_conditioned(h, 0.2), reference.tau()
    h[-1, 0, 0] = np.nan
    found = vp.QRDMPrecoder(count, survivors, regularization=0).precode(s, h, NO)
    assert np.isnan(found.x[-1]).all()
    for i in range(len(s) - 1):
        matrix, levels = reference.lower(h[i], 0), reference.real(s[i])
        leaves = reference.qrdm(matrix, levels, tau, count, survivors)
        assert list(reference.real(found.perturbation[i].numpy())) == leaves[0]
        metrics = [reference.metric(matrix, levels, leaf, tau) for leaf in leaves]
        np.testing.assert_allclose(found.leaf_metrics[i], metrics, rtol=1e-8)


@pytest.mark.parametrize(("users", "count"), [(1, 3), (1, 5), (2, 3), (2, 5), (3, 3)])
def test_full_trees_equal_exhaustive_search(users, count):
    s, h = reference.link(25, users)
    expected = [
        reference.exhaustive(
            reference.lower(c, users * NO), reference.real(d), reference.tau(), count
        )[0]
        for d, c in zip(s, h)
    ]
    levels = 2 * users
    for precoder in vp.FSEPrecoder(count, levels), vp.QRDMPrecoder(count, count**levels):
        np.testing.assert_array_equal(shifts(precoder, s, h), expected)


@settings(max_examples=12)
@given(st.integers(1, 4), st.sampled_from([1, 3, 9]), st.sampled_from([2, 6]), st.integers(0, 999))
def test_degenerate_trees_equal_thp_and_wider_ones_never_lose(users, count, bits, seed):
    s, h = reference.link(20, users, bits=bits, seed=seed)
    options = {"num_bits_per_symbol": bits}
    thp = vp.THPPrecoder(count, **options)
    for precoder in vp.FSEPrecoder(count, 0, **options), vp.QRDMPrecoder(count, 1, **options):
        np.testing.assert_array_equal(shifts(precoder, s, h), shifts(thp, s, h))
    ladder = [thp, vp.FSEPrecoder(count, 1, **options), vp.FSEPrecoder(count, 2, **options)]
    best = [np.min(precoder.precode(s, h, NO).leaf_metrics, 1) for precoder in ladder]
    assert (np.diff(best, axis=0) <= 1e-9).all()


@pytest.mark.parametrize(("count", "full", "bits"), [(3, 2, 2), (9, 1, 4), (5, 0, 10)])
def test_the_table_picks_the_same_t_over_a_block(count, full, bits):
    s = reference.symbols(np.random.default_rng(1), (20, 16, 4), bits)
    h = reference.link(20, 4)[1][:, None]
    direct, table = (
        vp.FSEPrecoder(count, full, mode=mode, num_bits_per_symbol=bits)
        for mode in ("direct", "table")
    )
    np.testing.assert_array_equal(shifts(table, s, h), shifts(direct, s, h))


@pytest.mark.parametrize(
    ("users", "regularization", "closeness", "ordering"),
    [
        (3, 0, 0.05, "natural"),
        (2, 0, 0.01, "sorted"),
        (4, 1, 1e-3, "natural"),
        (8, 1, 1.0, "sorted"),
    ],
)
def test_the_unbounded_sphere_encoder_finds_fpylll_s_closest_vector(
    users, regularization, closeness, ordering
):
    s, h = reference.link(16, users)
    h, tau = ill_conditioned(h, closeness), reference.tau()
    precoder = vp.SpherePrecoder(regularization=regularization, ordering=ordering, max_nodes=10**6)
    found = precoder.precode(s, h, NO)
    assert not np.any(found.truncated)
    for data, channel, t in zip(s, h, reference.real(found.perturbation.numpy())):
        matrix = reference.lower(channel, regularization * users * NO)
        whole = np.rint(2**30 * tau * matrix).astype(int)
        basis = LLL.reduction(IntegerMatrix.from_matrix(whole.T.tolist()))
        target = np.rint(-(2**30) * matrix @ reference.real(data)).astype(int).tolist()
        closest = np.linalg.solve(whole, CVP.closest_vector(basis, target))
        np.testing.assert_array_equal(t, np.rint(closest))


def test_the_tree_that_the_docs_work_by_hand():
    lower = tf.constant([[0.5, 0, 0], [0.5, 1, 0], [-1, 0.5, 2]])[..., None]
    tree = Tree(lower, tf.constant([1.0, 1, -1])[:, None, None], 4.0, 3)
    for found, t, metrics in [
        (fse_search(tree, 0), [0, 0, 0], [8.75]),
        (fse_search(tree, 1), [-1, 0, 0], [4.75, 8.75, 6.75]),
        (qrdm.qrdm_search(tree, 2), [-1, 0, 0], [4.75, 8.75]),
    ]:
        assert np.ravel(found.perturbation).tolist() == t
        assert np.ravel(found.leaf_metrics) == pytest.approx(metrics)


def test_the_sphere_encoder_counts_the_nodes_of_a_recursive_search():
    s, h = reference.link(70, 3)
    expected = [
        reference.sphere_nodes(reference.lower(c, 3 * NO), reference.real(d), reference.tau(), 5)
        for d, c in zip(s, h)
    ]
    np.testing.assert_array_equal(vp.SpherePrecoder(5).precode(s, h, NO).num_nodes, expected)
    assert max(expected) <= vp.sphere_nodes(6, 5)


@settings(max_examples=8)
@given(st.integers(6, 60), st.sampled_from([None, 3]), st.integers(0, 999))
@pytest.mark.filterwarnings("ignore:.*reached max_nodes")
def test_exactly_the_searches_that_need_more_nodes_are_cut_short(max_nodes, count, seed):
    s, h = reference.link(40, 3, seed=seed)
    matrices = [reference.lower(channel, 3 * NO) for channel in h]
    needed = np.array(
        [
            reference.sphere_nodes(matrix, reference.real(data), reference.tau(), count or 41)
            for matrix, data in zip(matrices, s)
        ]
    )
    found = vp.SpherePrecoder(count, max_nodes=max_nodes).precode(s, h, NO)
    np.testing.assert_array_equal(found.num_nodes, np.minimum(needed, max_nodes))
    np.testing.assert_array_equal(found.truncated, needed > max_nodes)


@given(st.integers(1, 6), st.sampled_from([1, 3, 7]), st.integers(0, 999))
def test_a_merge_finds_the_best_children_even_among_exact_ties(width, count, seed):
    rng = np.random.default_rng(seed)
    metrics, estimates = rng.integers(0, 3, (width, 1, 9)), rng.integers(-9, 9, (width, 1, 9)) / 2
    parents, ranks = qrdm_beam.merge(tf.constant(1.0 * metrics), tf.constant(estimates), 1.0, count)
    shifts = np.arange(count)[:, None, None] - count // 2
    children = np.sort(metrics[:, 0] + (shifts - estimates[:, 0]) ** 2, 0)
    chosen = np.int64(ranks[:, 0]), np.int64(parents[:, 0]), np.arange(9)
    np.testing.assert_array_equal(children[chosen], np.sort(children.reshape(-1, 9), 0)[:width])
    assert all(len(set(zip(*pairs))) == width for pairs in zip(chosen[0].T, chosen[1].T))


def test_a_vector_out_of_budget_is_flagged_and_the_others_stay_exact():
    s, h = reference.link(60, 3)
    exact, limited = vp.SpherePrecoder().precode(s, h, NO), vp.SpherePrecoder(max_nodes=25)
    with pytest.warns(RuntimeWarning, match="reached max_nodes=25"):
        found = limited.precode(s, h, NO)
    cut = found.truncated.numpy()
    assert 0 < cut.sum() == int(limited.num_truncated) < len(cut)
    assert cut[exact.num_nodes > 25].all() and not cut[exact.num_nodes < 25].any()
    np.testing.assert_array_equal(found.perturbation[~cut], exact.perturbation[~cut])
    np.testing.assert_allclose(np.linalg.norm(found.x, axis=1), 1)
