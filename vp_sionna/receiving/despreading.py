"""The pilots of R terminals with A antennas and as many streams each, summed over their groups.

A path leads from one of a terminal's streams to one of its antennas, in one of the S subbands.
There are L = A * A * S paths, in the order of antenna, stream and subband. Each has G groups.
"""

import dataclasses
import functools
import math
from typing import Self

import numpy as np
import tensorflow as tf

from vp_sionna.receiving.cover_codes import find_groups
from vp_sionna.receiving.subbands import Subbands


@dataclasses.dataclass(frozen=True, eq=False)
class Pilots:
    """What was sent on the P pilot elements, and the groups in which a receiver adds them up."""

    subbands: Subbands
    values: np.ndarray
    """[R, A, P]"""
    groups: np.ndarray
    """The group of each pilot in its subband, [R, A, P]. They are numbered row by row."""
    is_used: np.ndarray
    """Whether a pilot counts towards its group, [R, A, P]."""
    num_rows: int
    num_columns: int

    @classmethod
    def of(cls, values: np.ndarray, subbands: Subbands) -> Self:
        """Find the groups of the pilots with these `values` [R, A, P]."""
        streams = np.zeros([math.prod(values.shape[:2]), *subbands.shape], complex)
        streams[:, *subbands.pilots] = values.reshape(len(streams), -1)
        rows, columns, is_used = (
            np.array(x)[:, *subbands.pilots].reshape(values.shape)
            for x in zip(*(find_groups(own, streams) for own in streams))
        )
        num_rows, num_columns = int(rows.max()) + 1, int(columns.max()) + 1
        return cls(subbands, values, rows * num_columns + columns, is_used, num_rows, num_columns)

    @functools.cached_property
    def apart(self) -> Self:
        """The same pilots, with each antenna as a terminal of its own."""
        values, groups, is_used = (
            x.reshape(-1, 1, x.shape[-1]) for x in (self.values, self.groups, self.is_used)
        )
        return dataclasses.replace(self, values=values, groups=groups, is_used=is_used)

    @functools.cached_property
    def energy(self) -> np.ndarray:
        """Of each group, [R, L, G]. It is 0 where a path has fewer groups."""
        return self._sums(abs(self.values) ** 2 * self.is_used)

    @functools.cached_property
    def inverse_energy(self) -> np.ndarray:
        """This is 0 too where a path has fewer groups."""
        return ratio(np.ones(1), self.energy)

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The OFDM symbol and the subcarrier at the centre of each group, [R, L, G]."""
        is_own = self.values != 0
        _, symbols, carriers = self.subbands.pilots
        sizes = self._sums(is_own)
        return ratio(self._sums(is_own * symbols), sizes), ratio(
            self._sums(is_own * carriers), sizes
        )

    @property
    def is_direct(self) -> np.ndarray:
        """Whether a path leads from a stream to its own antenna, [L]."""
        return np.eye(self.values.shape[1], dtype=bool).repeat(self.subbands.shape[0])

    def despread(self, heard: tf.Tensor) -> tf.Tensor:
        """Return each group's sum [B, R, L, G] of `heard` [B, R, A, P] times the conjugate pilots.

        That is the gain times the group's energy, plus a noise of `no` times that energy.
        """
        members, weights = self._members
        num_terminals, num_antennas, num_pilots = self.values.shape
        by_terminal = tf.reshape(heard, [-1, num_terminals, num_antennas * num_pilots])
        picked = take_along(by_terminal, members.reshape(num_terminals, -1))
        return tf.reduce_sum(tf.reshape(picked, [-1, *members.shape]) * weights, -1)

    def spread(self, gains: tf.Tensor) -> tf.Tensor:
        """Return what the antennas hear [B, R, A, P] if the groups have `gains` [B, R, L, G]."""
        num_terminals, num_antennas, _ = self.values.shape
        size = self.subbands.shape[0] * gains.shape[-1]
        by_stream = tf.reshape(gains, [-1, num_terminals, num_antennas, num_antennas, size])
        return tf.reduce_sum(take_along(by_stream, self._labels[:, None]) * self.values[:, None], 3)

    def by_row(self, x: np.ndarray) -> np.ndarray:
        """Convert [R, L, G] to [R, L * rows, columns]."""
        return x.reshape(len(x), -1, self.num_columns)

    @property
    def _labels(self) -> np.ndarray:
        """The group of each pilot among the S * G of its stream, [R, A, P]."""
        return self.subbands.pilots[0] * self.num_rows * self.num_columns + self.groups

    @functools.cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """Each group's elements among a terminal's A * P, and their weights, [R, L, G, members]."""
        num_terminals, num_antennas, num_pilots = self.values.shape
        terminals, streams, pilots = self.is_used.nonzero()
        labels = (terminals * num_antennas + streams) * self._num_labels + self._labels[
            self.is_used
        ]
        order = np.argsort(labels, kind="stable")
        labels = labels[order]
        ranks = np.arange(len(labels)) - np.searchsorted(labels, labels)
        members = np.zeros([num_terminals * num_antennas * self._num_labels, ranks.max() + 1], int)
        weights = np.zeros(members.shape, complex)
        members[labels, ranks] = pilots[order]
        weights[labels, ranks] = self.values[self.is_used][order].conj()

        by_antenna = num_terminals, 1, -1
        members = members.reshape(by_antenna) + num_pilots * np.arange(num_antennas)[:, None]
        weights = weights.reshape(by_antenna).repeat(num_antennas, 1)
        return members.reshape(*self.energy.shape, -1), weights.reshape(*self.energy.shape, -1)

    @property
    def _num_labels(self) -> int:
        return self.subbands.shape[0] * self.num_rows * self.num_columns

    def _sums(self, x: np.ndarray) -> np.ndarray:
        """Return each group's sum [R, L, G] of x [R, A, P]."""
        num_terminals, num_antennas, _ = x.shape
        sums = np.zeros([num_terminals, num_antennas, self._num_labels])
        np.add.at(sums, (*np.indices(x.shape, sparse=True)[:2], self._labels), x)
        by_path = num_terminals, -1, self.num_rows * self.num_columns
        return np.tile(sums, [1, num_antennas, 1]).reshape(by_path)


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a / b, and 0 where b is 0."""
    return np.where(b > 0, a, 0) / np.where(b > 0, b, 1)


def take_along(x: tf.Tensor, indices: np.ndarray) -> tf.Tensor:
    """Return `np.take_along_axis` on the last axis, with the same `indices` for the whole batch."""
    *rows, length = x.shape[1:]
    starts = length * np.arange(math.prod(rows)).reshape(*rows, 1)
    return tf.gather(tf.reshape(x, [-1, starts.size * length]), starts + indices, axis=1)


def on_axis(x: tf.Tensor, positions: np.ndarray, is_there: np.ndarray, size: int) -> tf.Tensor:
    """Return x [B, ..., n] at its `positions` [..., n], rounded down, among `size` zeros."""
    *rows, entries = is_there.nonzero()
    sources = np.full([*positions.shape[:-1], size], -1)
    sources[*rows, positions[is_there].astype(int)] = entries
    return take_along(x, np.maximum(sources, 0)) * (sources >= 0)
