"""The fixed-complexity sphere encoder."""

from typing import Any

import tensorflow as tf

from vp_sionna.lattice.fse import fse_search
from vp_sionna.lattice.fse_table import fse_table_search
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.numpy_behavior import standard_rules
from vp_sionna.spec import checks


@register
class FSEPrecoder(Precoder):
    """The fixed-complexity sphere encoder.

    It tries every t on the first p levels, continues each of the T^p branches as THP does, and
    sends the best. That is T + ... + T^p + (K - p) T^p nodes for every vector.

    Args:
        num_candidates: T, odd.
        num_full_levels: p, from 0 to K = 2U.
        mode: "direct", or "table" for the paper's table of products and comparison before
            squaring. The table takes each symbol for its nearest constellation point.

    >>> s, h = [0.707 + 0.707j, -0.707 + 0.707j], [[1.5, 1.1], [2, 2 + 0j]]
    >>> sent = FSEPrecoder().precode(s, h, 0.0)
    >>> round(float(sent.gamma), 1), int(sent.num_nodes)
    (2.8, 30)
    """

    _short_name = "fse"

    def __init__(
        self,
        num_candidates: int = 3,
        num_full_levels: int = 2,
        *,
        mode: str = "direct",
        **shared: Any,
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
