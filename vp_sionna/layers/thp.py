"""Tomlinson-Harashima precoding."""

from typing import Any

import tensorflow as tf

from vp_sionna.lattice.fse import fse_search
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.numpy_behavior import standard_rules


@register
class THPPrecoder(Precoder):
    """Tomlinson-Harashima precoding: the best t_i at each level in turn.

        t_i = -round((s_i + sum_{j < i} L_ij (s_j + tau t_j) / L_ii) / tau)

    The textbook's version has `ordering="user"`.

    Args:
        num_candidates: T, which bounds each t_i to +-(T - 1) / 2; None leaves t unbounded.

    >>> s, h = [0.707 + 0.707j, -0.707 + 0.707j], [[1.5, 1.1], [2, 2 + 0j]]
    >>> round(float(THPPrecoder()(s, h, 0.0)[1]), 1)
    7.0
    """

    _short_name = "thp"

    def __init__(self, num_candidates: int | None = None, **shared: Any) -> None:
        super().__init__(**shared)
        self._set_own_options(num_candidates=num_candidates)

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        return fse_search(self._tree(lower, symbols, self.num_candidates), 0)
