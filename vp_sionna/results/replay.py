"""What a curve gave on a fixed batch of draws. Only the same code gives the same again."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from vp_sionna.results.row import Row
from vp_sionna.spec.measures import MEASURES

# How far two means may lie apart, in standard errors of their difference.
SAME_PLATFORM = 0.01
ROUNDING = 0.25
"""Another device or library rounds otherwise, which changes the outcome of a rare draw."""
CHANCE = 5.0
"""All draws may have another outcome."""

ERROR_SUMS = "bit_errors", "expected_errors", "lost_bits"
"""The sums by which points themselves are compared, under any kind of sampling."""

_SUMS = [measure.sum for measure in MEASURES.values()]
_COST_SUMS = [measure.sum for measure in MEASURES.values() if measure.is_cost]


class Replay(NamedTuple):
    """The column `replay`, as data.

    >>> replay = Replay({"draws": 100, "bit_errors": 12, "bit_errors_sq": 20}, platform="0a1b")
    >>> str(replay)
    'draws=100 bit_errors=12 bit_errors_sq=20 platform=0a1b'
    >>> Replay.read(str(replay)) == replay
    True
    """

    sums: Mapping[str, float]
    platform: str = ""
    """A digest of the device and the libraries, if these always round the curve alike."""
    is_chaotic: bool = False
    """Whether other rounding gives it other, equally valid counts, or it cannot be seeded."""
    decibels: tuple[float, ...] = ()
    """The SNRs of a model's batches, in dB. Precoders are replayed at fixed SNRs."""

    @classmethod
    def read(cls, text: str) -> "Replay":
        try:
            words = dict(word.split("=") for word in text.split())
            platform, is_chaotic = words.pop("platform", ""), words.pop("chaotic", "") == "yes"
            decibels = tuple(float(x) for x in words.pop("decibels", "").split("|") if x)
            sums = {name: float(value) for name, value in words.items()}
            is_sound = sums["draws"] >= 1
        except (KeyError, ValueError):
            is_sound = False
        if not is_sound:
            raise ValueError(f"the column replay holds {text!r}, which is no replay; restore it")
        return cls(sums, platform, is_chaotic, decibels)

    def __str__(self) -> str:
        words = [f"draws={self.sums['draws']:.0f}"]
        for name in _SUMS:
            if self.sums.get(name):
                words += [f"{name}{end}={self.sums[name + end]:.9g}" for end in ("", "_sq")]
        if self.decibels:
            words.append("decibels=" + "|".join(map(repr, self.decibels)))
        if self.platform:
            words.append(f"platform={self.platform}")
        if self.is_chaotic:
            words.append("chaotic=yes")
        return " ".join(words)

    def agrees_with(self, other: "Replay") -> bool:
        """Return whether the same code may have given both, at the same SNRs."""
        if self.sums["draws"] != other.sums["draws"]:  # A model's draws depend on its batch size.
            tolerance = CHANCE
        elif self.platform and self.platform == other.platform:
            tolerance = SAME_PLATFORM
        elif self.is_chaotic or other.is_chaotic:
            tolerance = CHANCE
        else:
            tolerance = ROUNDING
        return means_agree(self.sums, other.sums, _SUMS, tolerance)


def saved_replays(rows: Iterable[Row]) -> list[Replay]:
    """Return each replay that the `rows` hold, once."""
    return [Replay.read(text) for text in dict.fromkeys(row.replay for row in rows) if text]


def means_agree(
    first: Mapping[str, float], second: Mapping[str, float], names: Iterable[str], tolerance: float
) -> bool:
    """Return whether the named sums agree per draw, within `tolerance` standard errors."""
    for name in names:
        (mean, variance), (other_mean, other_variance) = _mean(first, name), _mean(second, name)
        allowed = tolerance * math.sqrt(variance + other_variance)
        if tolerance > SAME_PLATFORM and name not in _COST_SUMS:
            # Where errors are few, a single one is many standard errors.
            allowed += 1 / min(first["draws"], second["draws"])
        if abs(mean - other_mean) > allowed:
            return False
    return True


def _mean(sums: Mapping[str, float], name: str) -> tuple[float, float]:
    """Return a sum's mean per draw, and the variance of that mean."""
    draws, total, squares = sums["draws"], sums.get(name, 0), sums.get(f"{name}_sq", 0)
    # As if one more draw had given 0, so that a single draw has a variance too.
    scatter = max(squares - total**2 / (draws + 1), 0)
    return total / draws, scatter / draws**2
