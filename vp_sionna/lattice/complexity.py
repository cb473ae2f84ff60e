"""Operation counts per transmitted vector, for a tree of K levels and T candidates."""

from typing import NamedTuple

from vp_sionna.spec import checks, options


class Operations(NamedTuple):
    """Real operations per transmitted vector."""

    multiplications: float
    """Eq. (19)."""
    additions: float
    """Eq. (20)."""


def _tree(num_levels: int, num_candidates: int) -> tuple[int, int]:
    return checks.integer("num_levels (K)", num_levels, 1), checks.candidates(num_candidates)


def factor_values(num_users: int, num_antennas: int) -> int:
    """Return the real values in one channel's extended matrix, which set the memory that it needs."""
    return 4 * num_users * (num_users + num_antennas)


def draw_values(num_users: int, num_antennas: int, block_length: int) -> int:
    """Return about how many values a sweep holds for one draw, with FSE's nine branches."""
    return factor_values(num_users, num_antennas) + 18 * num_users * block_length


def sphere_nodes(num_levels: int, num_candidates: int) -> int:
    """The sphere encoder's worst case, the whole tree, eq. (12): T + T^2 + ... + T^K.

    Args:
        num_levels: K, twice the number of users.
        num_candidates: T, odd.

    >>> sphere_nodes(2, 3)
    12
    """
    return fse_nodes(num_levels, num_candidates, num_levels)


def qrdm_nodes(num_levels: int, num_candidates: int, num_survivors: int | None = None) -> int:
    """The children of QRDM-E's survivors, eq. (13): T + (K - 1) T^2 for the default M = T.

    Args:
        num_levels: K, twice the number of users.
        num_candidates: T, odd.
        num_survivors: M.

    >>> qrdm_nodes(8, 9)
    576
    """
    levels, count = _tree(num_levels, num_candidates)
    beam = count if num_survivors is None else options.check("num_survivors", num_survivors)
    return sum(count * min(count**level, beam) for level in range(levels))


def fse_nodes(num_levels: int, num_candidates: int, num_full_levels: int) -> int:
    """FSE's nodes: T + ... + T^p + (K - p) T^p, which is the K T of eq. (14) for p = 1.

    Args:
        num_levels: K, twice the number of users.
        num_candidates: T, odd.
        num_full_levels: p.

    >>> fse_nodes(8, 3, 2)
    66
    """
    levels, count = _tree(num_levels, num_candidates)
    full = checks.integer("num_full_levels (p)", num_full_levels, 0, levels)
    return sum(count ** min(level, full) for level in range(1, levels + 1))


def fse_operations(
    num_levels: int, num_candidates: int, num_bits_per_symbol: int = 2, block_length: int = 1
) -> Operations:
    """Eqs. (19) and (20): the count for FSE with p = 1 and N_f = `block_length`.

    With D amplitudes per axis:

        multiplications = (D T K (K + 1) + 2 T - 2) / (2 N_f) + K T,
        additions = D (T - 1) / N_f + T^2 K (K - 1) / 2 + T - 1.

    Args:
        num_levels: K, twice the number of users.
        num_candidates: T, odd.
        num_bits_per_symbol: of the QAM.
        block_length: N_f, the vectors that share a channel.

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
