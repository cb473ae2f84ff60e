"""The QRD-M encoder."""

from typing import Any

import tensorflow as tf

from vp_sionna.lattice.qrdm import qrdm_search
from vp_sionna.lattice.tree import SearchResult, matrix
from vp_sionna.layers.base import register
from vp_sionna.layers.precoder import Precoder
from vp_sionna.spec import checks, options


@register
class QRDMPrecoder(Precoder):
    """QRDM-E: keeps the M best nodes of each level. See `Precoder` for shapes and shared options.

    Args:
        num_candidates: T, odd.
        num_survivors: M; by default T.
    """

    def __init__(
        self, num_candidates: int = 9, num_survivors: int | None = None, **shared: Any
    ) -> None:
        super().__init__(**shared)
        self.num_candidates = checks.candidates(num_candidates)
        beam = self.num_candidates if num_survivors is None else num_survivors
        self.num_survivors = options.check("num_survivors", beam)

    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        return qrdm_search(
            matrix(lower),
            symbols,
            self.tau,
            self.num_candidates,
            self.num_survivors,
            self.reduction == "lll",
        )

    def values_per_vector(self, num_users: int) -> int:
        return self.num_survivors * (2 * num_users + self.num_candidates)
