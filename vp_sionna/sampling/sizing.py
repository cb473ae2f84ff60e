"""How a range of draws is cut into sub-batches, which a device computes at once.

The stop rule looks at a point after each batch, on every device. A sub-batch is several whole
batches, or a part of one. Its size follows from the index of its draws and never from timing,
because rounding can depend on that size. This module does not import TensorFlow.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

# A CPU rounds the last values of a tensor differently unless they fill its vector registers.
_VECTOR_LANES = 16


class SubBatch(NamedTuple):
    """`width` draws of each of `num_batches` batches, which begin with the draw `first`."""

    first: int
    num_batches: int
    width: int
    counted: range
    """The draws that count. The others only fill the sub-batch's shape."""

    @property
    def size(self) -> int:
        return self.num_batches * self.width


@dataclasses.dataclass(frozen=True)
class Sizing:
    """The sub-batches of a point.

    >>> sizing = Sizing(batch_size=100, most_batches=4, least_batches=1)
    >>> [sub_batch.size for sub_batch in sizing.cut(0, 2000)]
    [100, 100, 100, 100, 200, 200, 400, 400, 400]
    >>> [sub_batch.size for sub_batch in Sizing(batch_size=100, parts=4).cut(0, 60)]
    [25, 25, 16]
    """

    batch_size: int
    most_batches: int = 1
    """The batches in the largest sub-batch, a power of two."""
    parts: int = 1
    """The sub-batches in one batch, if a whole batch does not fit the memory."""
    least_batches: int | None = None
    """The batches in the first sub-batch, if they grow from there. A larger one is at most half as
    large as all earlier ones together, which limits the work beyond the end of a point."""
    has_one_shape: bool = False
    """Whether all sub-batches have the largest size, as compiled code and users' models need."""

    @property
    def width(self) -> int:
        """The draws that a sub-batch takes from one batch."""
        return -(-self.batch_size // self.parts)

    def within(self, most_draws: int) -> "Sizing":
        """Return this sizing, halved until a sub-batch has at most `most_draws`, or one draw."""
        sizing = self
        while sizing.most_batches * sizing.width > max(most_draws, 1):
            if sizing.most_batches > 1:
                sizing = dataclasses.replace(sizing, most_batches=sizing.most_batches // 2)
            else:
                sizing = dataclasses.replace(sizing, parts=2 * sizing.parts)
        return sizing

    def for_compiled_code(self) -> "Sizing":
        return dataclasses.replace(self, least_batches=None, has_one_shape=True)

    def batches_with(self, draw: int) -> range:
        """Return the draws of all batches that are computed together with the batch of `draw`."""
        num_batches, least = self.most_batches, self.least_batches or self.most_batches
        while num_batches > least and draw < 2 * num_batches * self.batch_size:
            num_batches //= 2
        size = num_batches * self.batch_size
        first = draw - draw % size
        return range(first, first + size)

    def cut(self, start: int, stop: int) -> Iterator[SubBatch]:
        """Return the sub-batches that hold the draws from `start` up to `stop`."""
        while start < stop:
            batches = self.batches_with(start)
            first, num_batches = batches.start, len(batches) // self.batch_size
            if self.parts > 1:
                first = start - (start - first) % self.width
            end = min(first + num_batches * self.width, batches.stop, stop)
            width = self.width
            if not self.has_one_shape:
                num_batches = -(-(end - first) // self.width)
                width = min(width, -(-(end - first) // _VECTOR_LANES) * _VECTOR_LANES)
            yield SubBatch(first, num_batches, width, range(start, end))
            start = end
