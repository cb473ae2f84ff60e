"""What a sweep measures. Sums, columns, flags, tables, plots and reports follow from `MEASURES`."""

import collections
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

from vp_sionna.spec import checks


class Measure(NamedTuple):
    """A sum over the draws, divided by its trials. Its columns are NAME, NAME_low and NAME_high."""

    heading: str
    title: str
    """Of a plot's axis."""
    sum: str
    """The name of the sum. That of the draws' squares, which give the interval, ends in _sq."""
    per_draw: Callable[[Any], Any]
    """Each draw's term, from a `sampling.scoring.Reception`."""
    trials: Callable[[Any], float]
    """Of a tally."""
    value: Callable[[float, Any], float] | None = None
    """From that quotient and the tally, for a linear axis. An error rate is the quotient itself."""
    is_counted: bool = True
    """Whether its terms are whole numbers."""
    is_optional: bool = True
    """Whether it must be asked for. The column with_NAME then says so."""
    needs_llrs: bool = False
    most: float = 1.0
    """The largest that the quotient can be."""


MEASURES = {
    "ber": Measure(
        "BER",
        "Bit error rate",
        "expected_errors",
        lambda got: got.total(got.expected_errors),
        lambda tally: tally.bits,
        is_counted=False,
        is_optional=False,
    ),
    "counted_ber": Measure(
        "counted BER",
        "Bit error rate",
        "bit_errors",
        lambda got: got.total(got.errors_by_block),
        lambda tally: tally.bits,
        is_optional=False,
    ),
    "bler": Measure(
        "BLER",
        "Block error rate",
        "block_errors",
        lambda got: got.count(got.errors_by_block),
        lambda tally: tally.blocks,
        is_optional=False,
    ),
    "rate": Measure(
        "rate",
        "Rate (bits per user and channel use)",
        "lost_bits",
        lambda got: got.total(got.lost_bits),
        lambda tally: tally.bits,
        value=lambda lost, tally: (
            tally.bits / tally.vectors / (tally.blocks / tally.draws) * max(1 - lost, 0.0)
        ),
        is_counted=False,
        needs_llrs=True,
    ),
    "ser": Measure(
        "SER",
        "Symbol error rate",
        "symbol_errors",
        lambda got: got.count(got.errors_by_symbol),
        lambda tally: tally.vectors * (tally.blocks / tally.draws),
    ),
    "capacity": Measure(
        "capacity",
        "Capacity (bits per user and channel use)",
        "capacity_bits",
        lambda got: got.capacity,
        lambda tally: tally.blocks,
        value=lambda per_user, _: per_user,
        is_counted=False,
        most=math.inf,
    ),
}
OPTIONAL = [name for name, measure in MEASURES.items() if measure.is_optional]

# Each sum with its zero. A block is one user's share of a draw.
SUMS: dict[str, float] = dict.fromkeys(
    ("draws", "vectors", "bits", "blocks", "invalid_vectors", "truncated_vectors"), 0
)
SUMS |= {m.sum + end: 0 if m.is_counted else 0.0 for m in MEASURES.values() for end in ("", "_sq")}
SUMS["expected_errors_4th"] = 0.0  # Under importance sampling only.
_Sums: Any = cast(Any, collections.namedtuple("Sums", SUMS, defaults=SUMS.values()))


class Tally(_Sums):
    """Sums over draws. A draw is the independent unit: a channel with all that it carries."""

    def plus(self, sums: Mapping[str, float]) -> "Tally":
        """This tally with the named `sums` added.

        >>> Tally(draws=1, bits=8).plus({"draws": 2, "bits": 16}).bits
        24
        """
        return self._make(own + type(own)(sums.get(name, 0)) for name, own in zip(SUMS, self))


def check_measures(names: Any, rate: bool) -> tuple[str, ...]:
    """The optional measures among `names`, which are one or several, and the `rate` if asked."""
    listed = (
        names if checks.is_list(names) or isinstance(names, set) else [names] * (names is not None)
    )
    chosen = {checks.choice("measure", name, MEASURES) for name in listed}
    chosen |= {"rate"} if checks.flag("rate", rate) else set()
    return tuple(name for name in OPTIONAL if name in chosen)


def how_to_ask(name: str) -> str:
    """
    >>> how_to_ask("ser")
    "--measure ser (in Python, measure=['ser'])"
    """
    flag, keyword = (
        ("rate", "rate=True") if name == "rate" else (f"measure {name}", f"measure={[name]}")
    )
    return f"--{flag} (in Python, {keyword})"
