"""The sphere encoder."""

import warnings

import tensorflow as tf

from vp_sionna.backend.graphs import is_op_by_op, with_free_axes
from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.sphere import sphere_search
from vp_sionna.lattice.tree import SearchResult, Tree
from vp_sionna.layers.base import unmirrored
from vp_sionna.layers.precoder import Precoder, built_in


def _search(lower: tf.Tensor, symbols: tf.Tensor, settings: tuple, max_nodes: int) -> SearchResult:
    return sphere_search(Tree(lower, symbols, *settings), max_nodes)


@built_in("se")
class SpherePrecoder(Precoder):
    r"""The sphere encoder, which finds the best t exactly by a Schnorr-Euchner depth-first search.

    .. math::

        t = \arg\min_{t \in \mathbb{Z}^K} \lVert L (s + \tau t) \rVert^2

    Its time varies from vector to vector. Ill-conditioned channels need the most tree nodes, and
    they need far fewer with `reduction="lll"`. `Precoder` defines L and the other symbols.

    A vector that uses up `max_nodes` is sent with the best t found so far. It is marked in
    `precode(...).truncated` and counted in the variable `num_truncated`. An eager call also warns.

    Source: Section III-A of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user
    MIMO Systems", Journal of Communications and Networks.

    Args:
        num_candidates (int or None): The number of values T that each entry of t can take. It must
            be odd. Defaults to None, which allows all integers.
        max_nodes (int): The most tree nodes that the search visits for one vector. Defaults to
            100000.

    Example:
        >>> s = [0.707 + 0.707j, -0.707 + 0.707j]
        >>> h = [[1.5, 1.1], [2, 2 + 0j]]  # Two users with nearly parallel channels
        >>> SpherePrecoder().precode(s, h, no=0.0).perturbation.numpy().real
        array([-1., -1.])
    """

    _searches_vary = True

    def __init__(
        self, num_candidates: int | None = None, *, max_nodes: int = 100_000, **shared: object
    ) -> None:
        super().__init__(**shared)
        self._set_own_options(num_candidates=num_candidates, max_nodes=max_nodes)
        counter = {"shape": (), "initializer": "zeros", "dtype": "int64", "name": "num_truncated"}
        self.num_truncated = unmirrored(lambda: self.add_weight(**counter, trainable=False))

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        tree = self._tree(lower, symbols, self.num_candidates)
        # Eager ops would take milliseconds per node.
        search = with_free_axes(_search, (2,), (1, 2)) if is_op_by_op() else _search
        return search(tree.lower, symbols, settings=tree[2:], max_nodes=self.max_nodes)

    def note_truncated(self, truncated: tf.Tensor) -> None:
        count = tf.reduce_sum(tf.cast(truncated, tf.int64))
        self.num_truncated.value.assign_add(count)
        if tf.executing_eagerly() and count > 0:
            warnings.warn(
                f"{int(count)} vectors reached max_nodes={self.max_nodes}, so their t may not be "
                'the best; raise max_nodes or use reduction="lll"',
                RuntimeWarning,
                stacklevel=2,
            )

    def values_per_vector(self, num_users: int) -> int:
        return 2 * num_users * (2 * num_users + 6)

    def check_users(self, num_users: int) -> None:
        super().check_users(num_users)
        if self.max_nodes < 2 * num_users:
            raise ValueError(
                f"max_nodes = {self.max_nodes} cannot reach a leaf {2 * num_users} levels down; "
                f"use at least {2 * num_users}"
            )
