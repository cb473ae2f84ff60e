"""The QRD-M encoder."""

import tensorflow as tf

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.lattice.qrdm import qrdm_search
from vp_sionna.lattice.tree import SearchResult
from vp_sionna.layers.precoder import Precoder, built_in


@built_in("qrdm")
class QRDMPrecoder(Precoder):
    r"""The QRD-M encoder (QRDM-E), a breadth-first search that keeps the M best partial vectors.

    At level i, the search extends each surviving vector by all T values of the next entry of t. It
    keeps the M extensions with the least partial metric:

    .. math::

        m_i = m_{i-1} + \Big( \sum_{j \le i} L_{ij} (s_j + \tau t_j) \Big)^2

    All extensions count as tree nodes, as in the paper, although a narrow beam finds the same
    survivors from fewer. `Precoder` defines L and the other symbols.

    Source: Section III-B of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user
    MIMO Systems", Journal of Communications and Networks.

    Args:
        num_candidates (int): The number of values T that each entry of t can take. It must be odd:
            T = 3 searches {-1, 0, 1}. Defaults to 9.
        num_survivors (int or None): The number of vectors M that are kept at each level. Defaults
            to None, which means M = T.

    Example:
        >>> s = [0.707 + 0.707j, -0.707 + 0.707j]
        >>> h = [[1.5, 1.1], [2, 2 + 0j]]  # Two users with nearly parallel channels
        >>> sent = QRDMPrecoder(num_candidates=3, num_survivors=2).precode(s, h, no=0.0)
        >>> round(float(sent.gamma), 1), int(sent.num_nodes)
        (2.8, 21)
    """

    def __init__(
        self, num_candidates: int = 9, num_survivors: int | None = None, **shared: object
    ) -> None:
        super().__init__(**shared)
        beam = num_candidates if num_survivors is None else num_survivors
        self._set_own_options(num_candidates=num_candidates, num_survivors=beam)

    @standard_rules()
    def search(self, lower: list[tf.Tensor], symbols: tf.Tensor) -> SearchResult:
        return qrdm_search(self._tree(lower, symbols, self.num_candidates), self.num_survivors)

    def values_per_vector(self, num_users: int) -> int:
        return self.num_survivors * (2 * num_users + self.num_candidates)
