"""Perturbation by rounding."""

from typing import Any

import tensorflow as tf

from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.numpy_behavior import standard_rules


@register
class RoundingPrecoder(Precoder):
    """Takes t = -round(s / tau) without a search, which is Babai's rounding.

    With `reduction="lll"` it rounds in the reduced basis, and is lattice-reduction-aided linear
    precoding. Without, t is 0 for QAM symbols: linear precoding with a gamma per vector.

    >>> s, h = [0.707 + 0.707j, -0.707 - 0.707j], [[1, 0], [3, 1 + 0j]]
    >>> [round(float(RoundingPrecoder(reduction=x)(s, h, 0.0)[1])) for x in ("none", "lll")]
    [17, 1]
    """

    _short_name = "round"

    def __init__(self, **shared: Any) -> None:
        super().__init__(**shared)
        self._set_own_options()

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        tree = self._tree(lower, symbols, None)
        return tree.single_leaf(-tf.math.rint(symbols / self.tau), tree.num_levels)
