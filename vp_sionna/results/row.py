"""One line of a results file: a point's settings, its counts, and the rates that follow."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from vp_sionna.results.intervals import Estimate, bit_error_rate, block_error_rate, information_rate
from vp_sionna.results.settings import Settings
from vp_sionna.results.stopping import StopRule
from vp_sionna.results.tally import Tally

_COUNTED = ("bit_errors", "bit_errors_sq", "block_errors", "block_errors_sq")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row(Settings):
    """A curve's result at one SNR. Each column is an attribute; an unknown error rate is NaN."""

    ber: float
    ber_low: float
    ber_high: float
    counted_ber: float
    counted_ber_low: float
    counted_ber_high: float
    bler: float
    bler_low: float
    bler_high: float
    rate: float | None = dataclasses.field(default=None, metadata={"format": 2})
    rate_low: float | None = dataclasses.field(default=None, metadata={"format": 2})
    rate_high: float | None = dataclasses.field(default=None, metadata={"format": 2})
    contributors: float
    stop: str

    vectors: int
    bits: int
    bit_errors: int | None
    invalid_vectors: int
    truncated_vectors: int
    draws: int
    blocks: int
    block_errors: int | None
    bit_errors_sq: int | None
    block_errors_sq: int | None
    expected_errors: float
    expected_errors_sq: float
    expected_errors_4th: float = dataclasses.field(default=0.0, metadata={"format": 2})
    lost_bits: float = dataclasses.field(default=0.0, metadata={"format": 2})
    lost_bits_sq: float = dataclasses.field(default=0.0, metadata={"format": 2})
    format_version: int = 1

    @classmethod
    def of(cls, settings: Settings, tally: Tally) -> "Row":
        """The row of a point with these counts."""
        main = bit_error_rate(tally, settings.method, settings.floor_weight)
        columns = {
            field.name: getattr(settings, field.name) for field in dataclasses.fields(Settings)
        }
        columns["stop"] = StopRule.of(settings).verdict(tally)
        columns["contributors"] = round(main.contributors, 1)
        columns["format_version"] = format_needed(settings)
        rates = {
            "ber": main,
            "counted_ber": bit_error_rate(tally, "count"),
            "bler": block_error_rate(tally),
        }
        if settings.with_rate == "yes" and not math.isnan(main.high):
            rates["rate"] = information_rate(tally)
        sums: dict[str, Any] = tally._asdict()
        if settings.sampling == "importance":  # Errors on tilted channels mean nothing as counts.
            rates |= dict.fromkeys(("counted_ber", "bler"), Estimate(math.nan, math.nan, math.nan))
            sums |= dict.fromkeys(_COUNTED)
        for name, rate in rates.items():
            columns |= {name: rate.value, f"{name}_low": rate.low, f"{name}_high": rate.high}
        return cls(**columns, **sums)

    @property
    def tally(self) -> Tally:
        return Tally(
            **{name: getattr(self, name) or zero for name, zero in Tally._field_defaults.items()}
        )


def in_order(rows: Iterable[Row]) -> list[Row]:
    """By name, in the order in which the names first come, then by link and by SNR."""
    by_name: dict[str, list[Row]] = {}
    for row in rows:
        by_name.setdefault(row.precoder, []).append(row)
    return [row for own in by_name.values() for row in sorted(own, key=lambda row: row.key[::-1])]


def format_needed(settings: Settings) -> int:
    """The first format that has every column that `settings` uses."""
    return max(
        field.metadata.get("format", 1)
        for field in dataclasses.fields(settings)
        if getattr(settings, field.name) != field.default
    )
