"""Tomlinson-Harashima precoding."""

import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.fse import fse_search
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.precoder import Precoder, built_in


@built_in("thp")
class THPPrecoder(Precoder):
    r"""Tomlinson-Harashima precoding (THP), which decides one entry of t after another.

    Each entry is the integer that adds least to the metric, given the entries before it:

    .. math::

        t_i = -\operatorname{round} \Big( \frac{1}{\tau} \Big( s_i
        + \sum_{j < i} \frac{L_{ij}}{L_{ii}} (s_j + \tau t_j) \Big) \Big)

    Textbook THP has `ordering="user"`, and `ordering="sorted"` gives a far lower BER. `Precoder`
    defines L and the other symbols.

    Source: Section II of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user MIMO
    Systems", Journal of Communications and Networks.

    Args:
        num_candidates (int or None): The number of values T that each entry of t can take. It must
            be odd. Defaults to None, which allows all integers.

    Example:
        >>> s = [0.707 + 0.707j, -0.707 + 0.707j]
        >>> h = [[1.5, 1.1], [2, 2 + 0j]]  # Two users with nearly parallel channels
        >>> x, gamma = THPPrecoder()(s, h, no=0.0)
        >>> round(float(gamma), 1)
        7.0
    """

    def __init__(self, num_candidates: int | None = None, **shared: object) -> None:
        super().__init__(**shared)
        self._set_own_options(num_candidates=num_candidates)

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        return fse_search(self._tree(lower, symbols, self.num_candidates), 0)
