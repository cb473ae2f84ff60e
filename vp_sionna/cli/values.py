"""Flag values that argparse cannot read by itself."""

import argparse
import re

from vp_sionna.number_lists import parse_numbers


def number_list(text: str) -> list[float]:
    """Numbers and ranges, joined by commas."""
    try:
        return [int(x) if x.is_integer() else x for x in parse_numbers(text)]
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def swept_numbers(text: str) -> float | list[float]:
    """As `number_list`, but a single number stays one."""
    first, *others = values = number_list(text)
    return values if others else first


def condition(text: str) -> tuple[str, list[float] | str]:
    """SETTING=VALUE, where the value is a list of numbers or else text.

    >>> condition("users=2,4"), condition("precoder=fse:T=3,p=2")
    (('users', [2, 4]), ('precoder', 'fse:T=3,p=2'))
    """
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write it as in users=4")
    try:
        return name, value if name == "precoder" else number_list(value)
    except argparse.ArgumentTypeError:
        return name, value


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
