"""Tick labels for the logarithmic axis of a cost."""

from matplotlib.axis import Axis
from matplotlib.ticker import LogFormatterSciNotation

_LEAST_PLAIN, _MOST_PLAIN = 1e-3, 1e5


class _PlainLogFormatter(LogFormatterSciNotation):
    """This labels the ticks that Matplotlib would, but as "30" unless the numbers get long."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        label = super().__call__(x, pos)
        if not label or self.axis is None:
            return label
        low, high = sorted(self.axis.get_view_interval())
        if low < _LEAST_PLAIN or high > _MOST_PLAIN:
            return label
        return f"{x:g}"


def use_plain_numbers(axis: Axis) -> None:
    """Label a logarithmic `axis` with plain numbers. Setting its scale undoes this."""
    axis.set_major_formatter(_PlainLogFormatter())
    axis.set_minor_formatter(_PlainLogFormatter(labelOnlyBase=False))
