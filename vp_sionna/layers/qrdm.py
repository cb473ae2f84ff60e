"""The QRD-M encoder."""

from typing import Any

import tensorflow as tf

from vp_sionna.lattice.qrdm import qrdm_search
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.numpy_behavior import standard_rules


@register
class QRDMPrecoder(Precoder):
    """QRDM-E: a breadth-first search that keeps the M best nodes of each level.

    Each survivor has T children. All count as nodes, as in the paper, although a compiled search
    finds the same beam from fewer.

    Args:
        num_candidates: T, odd.
        num_survivors: M; by default T.

    >>> s, h = [0.707 + 0.707j, -0.707 + 0.707j], [[1.5, 1.1], [2, 2 + 0j]]
    >>> sent = QRDMPrecoder(3, 2).precode(s, h, 0.0)
    >>> round(float(sent.gamma), 1), int(sent.num_nodes)
    (2.8, 21)
    """

    _short_name = "qrdm"

    def __init__(
        self, num_candidates: int = 9, num_survivors: int | None = None, **shared: Any
    ) -> None:
        super().__init__(**shared)
        beam = num_candidates if num_survivors is None else num_survivors
        self._set_own_options(num_candidates=num_candidates, num_survivors=beam)

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        return qrdm_search(self._tree(lower, symbols, self.num_candidates), self.num_survivors)

    def values_per_vector(self, num_users: int) -> int:
        return self.num_survivors * (2 * num_users + self.num_candidates)
