"""Lists of numbers as users type them."""

import math

_MAX_VALUES = 10_000


def parse_numbers(text: str) -> list[float]:
    """Numbers and MATLAB's inclusive ranges, joined by commas.

    >>> parse_numbers("-4:2:0,7,10:11")
    [-4.0, -2.0, 0.0, 7.0, 10.0, 11.0]
    """
    values = []
    for part in text.split(","):
        try:
            numbers = [float(number) for number in part.split(":")]
        except ValueError:
            numbers = []
        if not 1 <= len(numbers) <= 3 or not all(map(math.isfinite, numbers)):
            raise ValueError(
                f"cannot read {part!r}; write a number, a list such as 0,5,10, or "
                "start:step:stop such as 0:2:24"
            )
        start, stop, step = numbers[0], numbers[-1], numbers[1] if len(numbers) == 3 else 1
        steps = (stop - start) / step + 1e-9 if step else -1
        if not 0 <= steps < _MAX_VALUES:
            raise ValueError(
                f"{part!r} gives no values or too many; the order is start:step:stop, as in 0:2:24"
            )
        values += [start + step * index for index in range(int(steps) + 1)]
    return values
