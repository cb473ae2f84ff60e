import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from vp_sionna.lattice import qrdm, qrdm_beam, tree


@pytest.fixture
def visited(monkeypatch):
    """The finite accumulated metrics that the searches compute, call by call."""
    counts, visit = [], tree.visit

    def counting(*arguments):
        metrics = visit(*arguments)
        counts.append(int(np.isfinite(metrics).sum()))
        return metrics

    for module in tree, qrdm:
        monkeypatch.setattr(module, "visit", counting)
    tf.config.run_functions_eagerly(True)
    yield counts
    tf.config.run_functions_eagerly(False)


@pytest.mark.parametrize(("levels", "published"), [(8, [576, 72, 66]), (16, [1224, 144, 138])])
def test_table_one(levels, published):
    assert [
        vp.qrdm_nodes(levels, 9),
        vp.fse_nodes(levels, 9, 1),
        vp.fse_nodes(levels, 3, 2),
    ] == published


@pytest.mark.parametrize("mode", ["direct", "table"])
@pytest.mark.parametrize(("count", "full"), [(3, 0), (9, 1), (3, 2), (5, 3), (3, 6)])
def test_fse_evaluates_the_nodes_of_its_formula(visited, count, full, mode):
    nodes = vp.FSEPrecoder(count, full, mode=mode).precode(*reference.link(1, 3), 0.1).num_nodes
    assert sum(visited) == int(nodes[0]) == vp.fse_nodes(6, count, full)


@pytest.mark.parametrize(("count", "survivors"), [(9, 9), (3, 20), (5, 2)])
def test_qrdm_by_sorting_evaluates_the_nodes_of_its_formula_and_keeps_the_merge_s_beam(
    visited, monkeypatch, count, survivors
):
    precoder, link = vp.QRDMPrecoder(count, survivors), reference.link(1, 4)
    by_default = precoder.precode(*link, 0.1)
    visited.clear()
    monkeypatch.setattr(qrdm_beam, "is_narrow", lambda _: False)
    by_sorting = precoder.precode(*link, 0.1)
    *levels, _ = visited  # The winner is found once more, after the leaves are ranked.
    assert sum(levels) == int(by_sorting.num_nodes[0]) == vp.qrdm_nodes(8, count, survivors)
    np.testing.assert_allclose(by_default.leaf_metrics, by_sorting.leaf_metrics, rtol=1e-9)


def test_closed_forms_of_the_paper():
    k, t, d, uses = 16, 7, 4, 10
    assert vp.sphere_nodes(k, t) == (t ** (k + 1) - t) // (t - 1)
    assert vp.qrdm_nodes(k, t) == t + (k - 1) * t**2
    assert vp.fse_nodes(k, t, 1) == k * t
    assert vp.fse_operations(k, t, 4, uses) == pytest.approx(
        (
            (d * t * k * (k + 1) + 2 * t - 2) / (2 * uses) + k * t,
            d * (t - 1) / uses + t**2 * k * (k - 1) / 2 + t - 1,
        )
    )


def test_the_csi_bound_is_the_frobenius_form_and_holds_for_small_errors():
    h = reference.link(200, 4)[1]
    error = 1e-4 * reference.link(200, 4, seed=1)[1]

    def power(x):
        return np.sum(abs(x) ** 2, axis=(1, 2))

    bound = vp.csi_error_bound(h, error).numpy()
    np.testing.assert_allclose(bound, power(np.linalg.inv(h)) ** 2 * power(error))
    assert (power(np.linalg.inv(h) - np.linalg.inv(h + error)) <= bound).all()
    with pytest.raises(ValueError, match="square"):
        vp.csi_error_bound(h[:, :3], error[:, :3])
