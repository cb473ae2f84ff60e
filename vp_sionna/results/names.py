"""Names for curves that say just what sets each apart."""

import re
from collections.abc import Iterable
from typing import Any

from vp_sionna.results.settings import AXES, FILE_COLUMNS, LINK_COLUMNS, MODEL_CHANNEL
from vp_sionna.results.traits import SYMBOLS, in_words

Traits = dict[str, Any]
_OF_THE_LINK = [*LINK_COLUMNS, *FILE_COLUMNS]


def common_label(labels: list[str], options: list[str]) -> str:
    """One label for those of a curve that runs over `options`.

    >>> common_label(["fse:T=3,p=1", "fse:T=5,p=1"], ["num_candidates"])
    'fse:p=1'
    """
    for option in options:
        keys = f"{re.escape(option)}|{SYMBOLS.get(option, option)}"
        setting = re.compile(rf"(?<=[:,\s])(?:{keys})\s*=[^,]*,?", re.IGNORECASE)
        labels = [setting.sub("", label).rstrip(":, ") for label in labels]
    if len({label.partition(":")[0] for label in labels}) == 1:
        return max(labels, key=len)
    return f"{labels[0]} to {labels[-1]}"


def distinct_names(curves: list[Traits], are_from_files: bool) -> tuple[list[str], str]:
    """Each curve's name, and what is left out of all the names because all share it."""
    namesakes: dict[str, list[Traits]] = {}
    for traits in curves:
        namesakes.setdefault(traits["precoder"], []).append(traits)
    has_repeats = len(namesakes) < len(curves)
    has_one_label = has_repeats and len(namesakes) == 1
    # Within one file, distinct labels are the user's own way to tell curves apart.
    of_link = _differing_links(curves) if are_from_files or has_repeats else []
    of_axes = _differing(curves, AXES)
    names = []
    for traits in curves:
        own = namesakes[traits["precoder"]]
        shown = ["precoder"] * (not has_one_label) + of_axes
        shown += _differing(own, _OF_THE_LINK) if traits["channel"] == MODEL_CHANNEL else of_link
        # A digest follows the link, so it is named only where nothing else tells curves apart.
        alike = [other for other in own if all(other.get(n) == traits.get(n) for n in shown)]
        rest = [name for name in traits if name not in _OF_THE_LINK]
        shown += _differing(alike, rest) + [n for n in _differing(own, rest) if n != "definition"]
        words = in_words({name: traits[name] for name in shown if name in traits})
        names.append(words or traits["precoder"])
    shared = ["precoder"] * has_one_label + [axis for axis in AXES if axis not in of_axes]
    return names, in_words({name: curves[0][name] for name in shared if name in curves[0]})


def _differing(curves: list[Traits], names: Iterable[str]) -> list[str]:
    return [name for name in names if len({traits.get(name) for traits in curves}) > 1]


def _differing_links(curves: list[Traits]) -> list[str]:
    """Among the precoders. The K-factor already says whether the fading is Rician."""
    precoders = [
        traits | {"channel": traits["channel"].replace("rician", "rayleigh")}
        for traits in curves
        if traits["channel"] != MODEL_CHANNEL
    ]
    return _differing(precoders, _OF_THE_LINK)
