"""Flag values that argparse cannot read by itself."""

import argparse
import math
import re

_MAX_VALUES = 10_000


def number_list(text: str) -> list[float]:
    """Numbers and MATLAB's inclusive ranges, joined by commas.

    >>> number_list("-4:2:0,7,10:11")
    [-4.0, -2.0, 0.0, 7.0, 10.0, 11.0]
    """
    values = []
    for part in text.split(","):
        try:
            numbers = [float(number) for number in part.split(":")]
        except ValueError:
            numbers = []
        if not 1 <= len(numbers) <= 3 or not all(map(math.isfinite, numbers)):
            raise argparse.ArgumentTypeError(
                f"cannot read {part!r}; write a number, a list such as 0,5,10, or "
                "start:step:stop such as 0:2:24"
            )
        start, stop, step = numbers[0], numbers[-1], numbers[1] if len(numbers) == 3 else 1
        steps = (stop - start) / step + 1e-9 if step else -1
        if not 0 <= steps < _MAX_VALUES:
            raise argparse.ArgumentTypeError(
                f"{part!r} gives no values or too many; the order is start:step:stop, as in 0:2:24"
            )
        values += [start + step * index for index in range(int(steps) + 1)]
    return values


def whole_number(text: str) -> int:
    """An integer, also in the form 1e7."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 1000 or 1e7")


def attach_negative_values(arguments: list[str]) -> list[str]:
    """Join `--snr -10:2:0` into one word, as argparse would take the value for a flag."""
    joined: list[str] = []
    for word in arguments:
        if joined and joined[-1].startswith("--") and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
