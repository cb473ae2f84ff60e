"""Operation counts per transmitted vector, for a tree of K levels and T candidates."""

from typing import NamedTuple

from vp_sionna.spec import checks, options


class Operations(NamedTuple):
    """The real operations for one transmitted vector, as `fse_operations` returns them."""

    multiplications: float
    """The multiplications, from equation (19) of the FSE paper."""
    additions: float
    """The additions, from equation (20) of the FSE paper."""


def _tree(num_levels: int, num_candidates: int) -> tuple[int, int]:
    return checks.integer("num_levels (K)", num_levels, 1), checks.candidates(num_candidates)


def factor_values(num_users: int, num_antennas: int) -> int:
    """Return the number of real values in one channel's extended matrix."""
    return 4 * num_users * (num_users + num_antennas)


def draw_values(num_users: int, num_antennas: int, block_length: int) -> int:
    """Return about how many values a sweep holds for one draw, with FSE's nine branches."""
    return factor_values(num_users, num_antennas) + 18 * num_users * block_length


def sphere_nodes(num_levels: int, num_candidates: int) -> int:
    r"""Return the number of nodes in the whole tree, which is the sphere encoder's worst case.

    .. math::

        T + T^2 + \dots + T^K

    Source: Equation (12) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user
    MIMO Systems", Journal of Communications and Networks.

    Args:
        num_levels (int): The number of levels K, which is twice the number of users.
        num_candidates (int): The number of values T that each entry of t can take. It must be odd.

    Example:
        >>> sphere_nodes(2, 3)
        12
    """
    return fse_nodes(num_levels, num_candidates, num_levels)


def qrdm_nodes(num_levels: int, num_candidates: int, num_survivors: int | None = None) -> int:
    r"""Return the number of tree nodes that QRDM-E visits for one vector.

    Each survivor has T children. For M = T, the sum is the paper's T + (K - 1) T^2:

    .. math::

        \sum_{i=0}^{K-1} T \min(T^i, M)

    Source: Equation (13) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user
    MIMO Systems", Journal of Communications and Networks.

    Args:
        num_levels (int): The number of levels K, which is twice the number of users.
        num_candidates (int): The number of values T that each entry of t can take. It must be odd.
        num_survivors (int or None): The number of vectors M that are kept at each level. Defaults
            to None, which means M = T.

    Example:
        >>> qrdm_nodes(8, 9)
        576
    """
    levels, count = _tree(num_levels, num_candidates)
    beam = count if num_survivors is None else options.check("num_survivors", num_survivors)
    return sum(count * min(count**level, beam) for level in range(levels))


def fse_nodes(num_levels: int, num_candidates: int, num_full_levels: int) -> int:
    r"""Return the number of tree nodes that FSE visits for one vector.

    For p = 1, the sum is the paper's K T:

    .. math::

        T + T^2 + \dots + T^p + (K - p) T^p

    Source: Equation (14) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for Multi-user
    MIMO Systems", Journal of Communications and Networks.

    Args:
        num_levels (int): The number of levels K, which is twice the number of users.
        num_candidates (int): The number of values T that each entry of t can take. It must be odd.
        num_full_levels (int): The number of levels p at which all T values are tried.

    Example:
        >>> fse_nodes(8, 3, 2)
        66
    """
    levels, count = _tree(num_levels, num_candidates)
    full = checks.integer("num_full_levels (p)", num_full_levels, 0, levels)
    return sum(count ** min(level, full) for level in range(1, levels + 1))


def fse_operations(
    num_levels: int, num_candidates: int, num_bits_per_symbol: int = 2, block_length: int = 1
) -> Operations:
    r"""Return the real operations per vector of FSE with p = 1 and the paper's table of products.

    With D amplitudes on each axis of the QAM, the multiplications and the additions are:

    .. math::

        N_\times = \frac{D T K (K + 1) + 2 T - 2}{2 N_f} + K T

    .. math::

        N_+ = \frac{D (T - 1)}{N_f} + \frac{T^2 K (K - 1)}{2} + T - 1

    Source: Equations (19) and (20) of Mohaisen and Chang, "Fixed-complexity Sphere Encoder for
    Multi-user MIMO Systems", Journal of Communications and Networks.

    Args:
        num_levels (int): The number of levels K, which is twice the number of users.
        num_candidates (int): The number of values T that each entry of t can take. It must be odd.
        num_bits_per_symbol (int): The bits in each QAM symbol. Defaults to 2.
        block_length (int): The number of vectors N_f that share a channel. Defaults to 1.

    Example:
        >>> fse_operations(8, 9, block_length=8)
        Operations(multiplications=154.0, additions=2278.0)
    """
    levels, count = _tree(num_levels, num_candidates)
    amplitudes = 2 ** (checks.bits_per_symbol(num_bits_per_symbol) // 2)
    uses = checks.integer("block_length (N_f)", block_length, 1)
    table_products = amplitudes * count * levels * (levels + 1) // 2 + count - 1
    return Operations(
        table_products / uses + levels * count,
        amplitudes * (count - 1) / uses + count**2 * levels * (levels - 1) // 2 + count - 1,
    )
