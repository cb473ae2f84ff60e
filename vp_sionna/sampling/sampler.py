"""The seam between sampling and scheduling: a range of draws in, named sums out."""

import abc
import functools
import sys
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import tensorflow as tf

from vp_sionna.results.replay import Replay
from vp_sionna.sampling import SamplePoint
from vp_sionna.sampling.sizing import Sizing, SubBatch
from vp_sionna.sampling.sums import unpacked
from vp_sionna.spec.measures import SUMS
from vp_sionna.user_code.seeding import Unseeded

Result = TypeVar("Result")

REPLAY_SEED = 0
"""All sweeps replay the same draws, so that runs with other seeds can be compared."""


class Sampler(abc.ABC):
    """Evaluates batches of draws, in sub-batches that fit the device. A worker can be sent one."""

    def __init__(self) -> None:
        self._most_draws = sys.maxsize  # It falls whenever the device runs out of memory.
        self._replays: dict[int, Replay] = {}

    def sample(
        self, start: int, stop: int, points: list[SamplePoint], sizing: Sizing
    ) -> dict[str, np.ndarray]:
        """Return each sum by name, as [batches, points], for the batches that hold [start, stop).

        The `points` must agree in precision, and in whether they are compiled.
        """
        work = functools.partial(self._sample_batches, start, stop, points)
        return unpacked(self._within_memory(start, stop, sizing, work))

    def total(self, start: int, stop: int, point: SamplePoint, sizing: Sizing) -> dict[str, float]:
        """Return each sum of one point over the draws [start, stop)."""
        sums = self.sample(start, stop, [point], sizing)
        return {name: float(sums[name].sum()) for name in SUMS}

    def replay(self, curve: int, saved: Replay | None = None) -> Replay:
        """Run a curve on a fixed batch, which is that of the `saved` replay if there is one."""
        self._replays[curve] = self._replay(curve, saved)
        return self._replays[curve]

    @abc.abstractmethod
    def is_chaotic(self, curve: int) -> bool:
        """Return whether any change in rounding gives this curve other, equally valid counts."""

    @abc.abstractmethod
    def draws_as_released(self, curve: int) -> bool:
        """Return whether users' code gets the random numbers that it got up to release 0.5."""

    @abc.abstractmethod
    def unseeded(self, curve: int) -> Unseeded | None:
        """Return a source of this curve or its link that cannot be seeded, if there is one."""

    @abc.abstractmethod
    def _replay(self, curve: int, saved: Replay | None) -> Replay: ...

    def _within_memory(
        self, start: int, stop: int, sizing: Sizing, work: Callable[[Sizing], Result]
    ) -> Result:
        """Run `work(sizing)` for these draws. If memory runs out, halve their largest sub-batch."""
        while True:
            sizing = sizing.within(self._most_draws)
            try:
                return work(sizing)
            except tf.errors.ResourceExhaustedError as error:
                size = max(sub_batch.size for sub_batch in sizing.cut(start, stop))
                if size == 1:
                    raise MemoryError(
                        "a single draw does not fit the device's memory; use a narrower search "
                        "or a shorter block"
                    ) from error
                self._most_draws = min(self._most_draws, (size + 1) // 2)
                warnings.warn(
                    "the device ran out of memory; going on in sub-batches of at most "
                    f"{self._most_draws} draws",
                    stacklevel=1,
                )

    def _sample_batches(
        self, start: int, stop: int, points: list[SamplePoint], sizing: Sizing
    ) -> np.ndarray:
        """Return the `packed_sums`, [batches, points, sums]."""
        batch_numbers, sums = [], []
        for sub_batch in sizing.cut(start, stop):
            batch_numbers.append(sub_batch.first // sizing.batch_size)
            batch_numbers += [batch_numbers[-1] + n for n in range(1, sub_batch.num_batches)]
            sums.append(tf.stack(self._sample_sub_batch(sub_batch, points), 1))
        packed = tf.concat(sums, 0).numpy()  # The only copy from the device.

        # The parts of a batch are added up, and batches outside the range are dropped.
        numbers, starts = np.unique(batch_numbers, return_index=True)
        is_wanted = (numbers >= start // sizing.batch_size) & (numbers * sizing.batch_size < stop)
        return np.add.reduceat(packed, starts)[is_wanted]

    @abc.abstractmethod
    def _sample_sub_batch(self, sub_batch: SubBatch, points: list[SamplePoint]) -> list[tf.Tensor]:
        """Return the `packed_sums` of each point."""
