"""Perturbation by rounding."""

import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.precoder import Precoder, built_in


@built_in("round")
class RoundingPrecoder(Precoder):
    r"""Babai's rounding, which chooses t without a search.

    .. math::

        t = -B \operatorname{round}(B^{-1} s / \tau)

    With `reduction="lll"`, B is the integer matrix that reduces the basis L, and this is
    lattice-reduction-aided linear precoding. Without reduction, B is the identity and t is 0 for
    QAM symbols. That gives linear precoding with a gamma for each vector. `Precoder` defines the
    other symbols.

    Example:
        >>> s, h = [0.707 + 0.707j, -0.707 - 0.707j], [[1, 0], [3, 1 + 0j]]
        >>> _, plain_gamma = RoundingPrecoder()(s, h, no=0.0)
        >>> _, reduced_gamma = RoundingPrecoder(reduction="lll")(s, h, no=0.0)
        >>> round(float(plain_gamma)), round(float(reduced_gamma))
        (17, 1)
    """

    def __init__(self, **shared: object) -> None:
        super().__init__(**shared)
        self._set_own_options()

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        tree = self._tree(lower, symbols, None)
        return tree.single_leaf(-tf.math.rint(symbols / self.tau), tree.num_levels)
