"""The fixed-complexity sphere encoder."""

import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.fse import fse_search
from vp_sionna.lattice.fse_table import fse_table_search
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.precoder import Precoder, built_in
from vp_sionna.spec import checks


@built_in("fse")
class FSEPrecoder(Precoder):
    r"""The fixed-complexity sphere encoder (FSE).

    FSE tries all T values of each of the first p entries of t. It completes each of these branches
    as THP does, and sends the branch with the least metric:

    .. math::

        t = \arg\min_{t \in \mathcal{B}} \lVert L (s + \tau t) \rVert^2,
        \qquad \lvert \mathcal{B} \rvert = T^p

    Every vector takes the same number of tree nodes, so the whole batch runs in step:

    .. math::

        T + T^2 + \dots + T^p + (K - p) T^p

    `Precoder` defines L, K and the other symbols.

    Source: Sections IV and VI of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for
    Multi-user MIMO Systems", Journal of Communications and Networks.

    Args:
        num_candidates (int): The number of values T that each entry of t can take. It must be odd:
            T = 3 searches {-1, 0, 1}. Defaults to 3.
        num_full_levels (int): The number of entries p for which all T values are tried, from 0 to
            K = 2U. Defaults to 2.
        mode (str): With "direct", the search computes each product. With "table", it looks them up
            in the paper's table, and takes each symbol for its nearest constellation point.
            Defaults to "direct".

    Example:
        >>> s = [0.707 + 0.707j, -0.707 + 0.707j]
        >>> h = [[1.5, 1.1], [2, 2 + 0j]]  # Two users with nearly parallel channels
        >>> sent = FSEPrecoder().precode(s, h, no=0.0)
        >>> round(float(sent.gamma), 1), int(sent.num_nodes)
        (2.8, 30)
    """

    def __init__(
        self,
        num_candidates: int = 3,
        num_full_levels: int = 2,
        *,
        mode: str = "direct",
        **shared: object,
    ) -> None:
        super().__init__(**shared)
        self._set_own_options(
            num_candidates=num_candidates, num_full_levels=num_full_levels, mode=mode
        )
        checks.full_expansion(self.num_candidates, self.num_full_levels)
        if self.mode == "table" and self.reduction != "none":
            raise ValueError(
                'the table holds QAM symbols, which reduction mixes; use mode="direct"'
            )
        if self.mode == "table" and isinstance(self.num_bits_per_symbol, tuple):
            raise ValueError(
                f"the table holds one constellation, got num_bits_per_symbol "
                f'{list(self.num_bits_per_symbol)}; use mode="direct"'
            )

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        tree = self._tree(lower, symbols, self.num_candidates)
        if self.mode == "table":
            return fse_table_search(
                tree.lower, symbols, self.search_qam, self.num_candidates, self.num_full_levels
            )
        return fse_search(tree, self.num_full_levels)

    def num_largest_pivots(self) -> int:
        return self.num_full_levels

    def values_per_vector(self, num_users: int) -> int:
        values = 2 * num_users * self.num_candidates**self.num_full_levels
        if self.mode == "table":
            columns = self.search_qam.size * self.num_candidates
            values = values * self.num_candidates + num_users * (2 * num_users + 1) * columns
        return values

    def check_users(self, num_users: int) -> None:
        super().check_users(num_users)
        checks.full_expansion(self.num_candidates, self.num_full_levels, num_users)
