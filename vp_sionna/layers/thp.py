"""Tomlinson-Harashima precoding."""

from typing import Any

import tensorflow as tf

from vp_sionna.lattice.fse import fse_search
from vp_sionna.lattice.tree import SearchResult, matrix
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.spec import checks


@register
class THPPrecoder(Precoder):
    """Takes the best t_i at each level in turn. See `Precoder` for shapes and shared options.

    Args:
        num_candidates: T, which bounds each t_i to +-(T - 1) / 2; None leaves t unbounded.
    """

    def __init__(self, num_candidates: int | None = None, **shared: Any) -> None:
        super().__init__(**shared)
        self.num_candidates = None if num_candidates is None else checks.candidates(num_candidates)

    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        return fse_search(
            matrix(lower), symbols, self.tau, self.num_candidates, 0, self.reduction == "lll"
        )
