"""What the columns `definition` and `channel` say, apart from the link that they were run on."""

import re

from vp_sionna.spec.options import OPTIONS

SHAPE_COLUMNS = {"users", "antennas", "bits_per_symbol", "block_length"}
"""The link settings that a definition or a digest follows."""

_FOLLOWS_SHAPE = re.compile(r" num_bits_per_symbol=\d+(?= |$)|(?<!set)[ -][0-9a-f]{16}(@\S+)?")
_OPTION = re.compile(r" (\w+)=(\S+)")


def for_any_shape(text: str) -> str:
    """A definition or channel without what changes with the link's size or constellation.

    >>> for_any_shape("Own num_bits_per_symbol=4 ordering=sorted 0123456789abcdef@1.0")
    'Own ordering=sorted'
    """
    return _FOLLOWS_SHAPE.sub("", text)


def options_of(definition: str) -> dict[str, float | str | None]:
    """The options in a definition, those left out at their default too.

    >>> options_of("THPPrecoder num_candidates=3 ordering=sorted")["num_candidates"]
    3.0
    """
    options = {name: option.unrecorded[0] for name, option in OPTIONS.items() if option.unrecorded}
    return options | {name: as_value(text) for name, text in _OPTION.findall(definition)}


def without_options(definition: str) -> str:
    """The class, and any digest."""
    return _OPTION.sub("", definition)


def as_value(text: str) -> float | str | None:
    """A setting that was written as text."""
    try:
        return float(text)
    except ValueError:
        return None if text.lower() == "none" else text
