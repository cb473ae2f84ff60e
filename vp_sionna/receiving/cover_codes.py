"""Finds the groups of pilots over which a stream is orthogonal to those that share its elements.

A cover code or a cyclic shift turns a stream's pilots just as an offset in timing or frequency
would. So a single pilot cannot tell that offset from the other stream's crosstalk, but the sum over
a whole code is free of it. Where streams share no elements, each pilot is a group of its own.

The pilots of one stream are a grid [S, T, W] here, with zeros on all other elements.
"""

import itertools
from typing import NamedTuple

import numpy as np

# The squared correlation at which an offset makes one stream's pilots pass for another's. Walsh
# codes of up to 8 pilots reach it, and a few dozen random pilots do not.
_ALIKE = 1 / 3
_ORTHOGONAL = 1e-4


class Groups(NamedTuple):
    """The group of each element [S, T, W]. A subband's groups form rows over time, and columns."""

    rows: np.ndarray
    columns: np.ndarray
    is_used: np.ndarray
    """True on the stream's pilots, except where the subband's edge has cut their group short."""


def find_groups(own: np.ndarray, streams: np.ndarray) -> Groups:
    """Return the smallest groups that part the `own` pilots from those of all `streams`.

    If none do, each subband is one group.
    """
    is_own = own != 0
    rivals = [other * is_own for other in streams if _can_pass_for(own, other * is_own)]
    most_symbols, most_carriers = is_own.any(-1).sum(-1).max(), is_own.sum(-1).max()
    shapes = itertools.product(range(1, most_symbols + 1), range(1, most_carriers + 1))
    for shape in sorted(shapes, key=np.prod):
        groups, is_whole = _tiled(is_own, *shape)
        if is_whole.any() and all(_is_orthogonal(own, x, groups, is_whole) for x in rivals):
            break
    has_whole = is_whole.any((1, 2), keepdims=True)
    return groups._replace(is_used=np.where(has_whole, is_whole, is_own))


def _can_pass_for(own: np.ndarray, other: np.ndarray) -> bool:
    """Return whether it takes an offset to make the `other` pilots look like the `own` ones."""
    if not other.any():
        return False
    spectra = np.fft.fft2(own.conj() * other, 4 * np.array(own.shape[1:]))
    likeness = np.sum(abs(spectra) ** 2, 0)
    most = np.sum(abs(own) ** 2, (1, 2)) @ np.sum(abs(other) ** 2, (1, 2))
    return likeness.max() > max(_ALIKE * most, 2 * likeness[0, 0])


def _tiled(is_own: np.ndarray, num_symbols: int, num_carriers: int) -> tuple[Groups, np.ndarray]:
    """Return groups of so many successive pilots each way, and which pilots are in a whole one."""
    symbol_ranks = np.cumsum(is_own.any(-1, keepdims=True), 1) - 1
    carrier_ranks = np.cumsum(is_own, 2) - 1
    rows, columns = symbol_ranks // num_symbols * is_own, carrier_ranks // num_carriers * is_own
    groups = Groups(rows, columns, is_own)
    sizes = _sums(is_own, groups)[np.arange(len(is_own))[:, None, None], rows, columns]
    return groups, is_own & (sizes == num_symbols * num_carriers)


def _is_orthogonal(own: np.ndarray, other: np.ndarray, groups: Groups, where: np.ndarray) -> bool:
    correlations = _sums(own.conj() * other * where, groups)
    most = _sums(abs(own * where) ** 2, groups) * _sums(abs(other) ** 2, groups)
    return np.sum(abs(correlations) ** 2) <= _ORTHOGONAL * np.sum(most)


def _sums(x: np.ndarray, groups: Groups) -> np.ndarray:
    """Return the sum of x over each group, at its subband, row and column."""
    is_own, sums = groups.is_used, np.zeros(x.shape, np.result_type(x, float))
    np.add.at(sums, (is_own.nonzero()[0], groups.rows[is_own], groups.columns[is_own]), x[is_own])
    return sums
