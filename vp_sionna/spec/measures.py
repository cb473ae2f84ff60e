"""What a sweep measures. Sums, columns, flags, tables, plots and reports follow from `MEASURES`."""

import collections
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

from vp_sionna.spec import checks


class Measure(NamedTuple):
    """A sum over the draws, divided by its trials. Its columns are NAME, NAME_low and NAME_high."""

    heading: str
    title: str
    """The title of a plot's axis."""
    sum: str
    """The name of the sum. That of the draws' squares, which give the interval, ends in _sq."""
    per_draw: Callable[[Any], Any]
    """Each draw's term, from a `sampling.scoring.Reception`."""
    trials: Callable[[Any], float]
    """A function from the error counts to the number of trials."""
    value: Callable[[float, Any], float] | None = None
    """A function from the quotient and the counts to the value. An error rate needs none."""
    is_counted: bool = True
    """Whether its terms are integers."""
    is_optional: bool = True
    """Whether it must be asked for. The column with_NAME then says so."""
    needs_llrs: bool = False
    most: float = 1.0
    """The largest that the quotient can be."""
    is_cost: bool = False
    """Whether it is a cost of the transmitter, which importance sampling can measure too."""
    per_stream: Callable[[Any], Any] | None = None
    """If it is also kept for each user, a function that gives its terms, [K or U, F, C]."""

    @property
    def is_logarithmic(self) -> bool:
        return self.is_cost or self.value is None


def _cost(heading: str, title: str, name: str) -> Measure:
    return Measure(
        heading,
        title,
        f"{name}_sum",
        lambda got: got.total(getattr(got, name)),
        lambda counts: counts.vectors,
        value=lambda mean, _: mean,
        is_counted=False,
        most=math.inf,
        is_cost=True,
    )


MEASURES = {
    "ber": Measure(
        "BER",
        "Bit error rate",
        "expected_errors",
        lambda got: got.total(got.expected_errors),
        lambda counts: counts.bits,
        is_counted=False,
        is_optional=False,
        per_stream=lambda got: got.expected_errors,
    ),
    "counted_ber": Measure(
        "counted BER",
        "Bit error rate",
        "bit_errors",
        lambda got: got.total(got.errors_by_block),
        lambda counts: counts.bits,
        is_optional=False,
        per_stream=lambda got: got.errors_by_symbol,
    ),
    "bler": Measure(
        "BLER",
        "Block error rate",
        "block_errors",
        lambda got: got.count(got.errors_by_block),
        lambda counts: counts.blocks,
        is_optional=False,
    ),
    "rate": Measure(
        "rate",
        "Rate (bits per user and channel use)",
        "lost_bits",
        lambda got: got.total(got.lost_bits),
        lambda counts: counts.bits,
        value=lambda lost, counts: (
            counts.bits / counts.vectors / (counts.blocks / counts.draws) * max(1 - lost, 0.0)
        ),
        is_counted=False,
        needs_llrs=True,
        per_stream=lambda got: got.lost_bits,
    ),
    "ser": Measure(
        "SER",
        "Symbol error rate",
        "symbol_errors",
        lambda got: got.count(got.errors_by_symbol),
        lambda counts: counts.vectors * (counts.blocks / counts.draws),
    ),
    "capacity": Measure(
        "capacity",
        "Capacity (bits per user and channel use)",
        "capacity_bits",
        lambda got: got.capacity,
        lambda counts: counts.blocks,
        value=lambda per_user, _: per_user,
        is_counted=False,
        most=math.inf,
    ),
    "mean_gamma": _cost("mean gamma", "Users' mean \N{GREEK SMALL LETTER GAMMA}", "gamma"),
    "mean_nodes": _cost("mean nodes", "Mean nodes per vector", "nodes"),
}
BY_USER = "users"
"""This name is asked for like a measure, and keeps the BER and any rate of each user."""
OPTIONAL = [*(name for name, measure in MEASURES.items() if measure.is_optional), BY_USER]
TARGETS = [name for name, measure in MEASURES.items() if not measure.is_cost]
COSTS = [name for name in MEASURES if name not in TARGETS]
USER_MEASURES = "ber", "rate"
METRICS = [*MEASURES, *(f"user_{name}" for name in USER_MEASURES)]

# Each sum with its zero. A block is one user's share of a draw.
SUMS: dict[str, float] = dict.fromkeys(
    ("draws", "vectors", "bits", "blocks", "invalid_vectors", "truncated_vectors"), 0
)
SUMS |= {m.sum + end: 0 if m.is_counted else 0.0 for m in MEASURES.values() for end in ("", "_sq")}
# Under importance sampling only. Its plain draws follow the true distribution, and give the costs.
SUMS |= {"expected_errors_4th": 0.0, "plain_draws": 0}
# Those that are also kept for each user, in the columns user_NAME.
USER_SUMS = [m.sum + end for m in MEASURES.values() if m.per_stream for end in ("", "_sq")]
USER_SUMS += ["expected_errors_4th", "bits"]
_Sums: Any = cast(Any, collections.namedtuple("Sums", SUMS, defaults=SUMS.values()))


class ErrorCounts(_Sums):
    """Sums over draws. A draw is the independent unit: a channel with all that it carries."""

    def plus(self, sums: Mapping[str, float]) -> "ErrorCounts":
        """Return these counts with the named `sums` added.

        >>> ErrorCounts(draws=1, bits=8).plus({"draws": 2, "bits": 16}).bits
        24
        """
        return self._make(own + type(own)(sums.get(name, 0)) for name, own in zip(SUMS, self))


def check_measures(names: Any, rate: bool) -> tuple[str, ...]:
    """Return the optional measures that `names` and `rate` ask for."""
    if names is None:
        listed = []
    elif checks.is_list(names) or isinstance(names, set):
        listed = list(names)
    else:
        listed = [names]
    known = {asked_as(name): name for name in [*MEASURES, BY_USER]}
    chosen = {known[checks.choice("measure", asked_as(name), known)] for name in listed}
    if checks.flag("rate", rate):
        chosen.add("rate")
    return tuple(name for name in OPTIONAL if name in chosen)


def declared(names: Iterable[str]) -> dict[str, Measure]:
    """Return those measures among `names` that have sums of their own."""
    return {name: MEASURES[name] for name in names if name != BY_USER}


def asked_as(name: Any) -> Any:
    """
    >>> asked_as("mean_nodes"), asked_as("ser")
    ('nodes', 'ser')
    """
    return name.removeprefix("mean_") if isinstance(name, str) else name


def how_to_ask(name: str) -> str:
    """
    >>> how_to_ask("ser")
    "--measure ser (in Python, measure=['ser'])"
    """
    name = asked_as(name)
    if name == "rate":
        return "--rate (in Python, rate=True)"
    return f"--measure {name} (in Python, measure={[name]})"
