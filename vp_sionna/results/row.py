"""One line of a results file: a point's settings, its counts, and the rates that follow."""

import dataclasses

from vp_sionna.results.intervals import bit_error_rate, block_error_rate
from vp_sionna.results.settings import Settings
from vp_sionna.results.stopping import StopRule
from vp_sionna.results.tally import Tally


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row(Settings):
    """A curve's result at one SNR. Each column is an attribute; an unknown rate is NaN."""

    ber: float
    ber_low: float
    ber_high: float
    counted_ber: float
    counted_ber_low: float
    counted_ber_high: float
    bler: float
    bler_low: float
    bler_high: float
    contributors: float
    stop: str

    vectors: int
    bits: int
    bit_errors: int
    invalid_vectors: int
    truncated_vectors: int
    draws: int
    blocks: int
    block_errors: int
    bit_errors_sq: int
    block_errors_sq: int
    expected_errors: float
    expected_errors_sq: float
    format_version: int = 1

    @classmethod
    def of(cls, settings: Settings, tally: Tally) -> "Row":
        """The row of a point with these counts."""
        main = bit_error_rate(tally, settings.estimator)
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
        for name, rate in rates.items():
            columns |= {name: rate.value, f"{name}_low": rate.low, f"{name}_high": rate.high}
        return cls(**columns, **tally._asdict())

    @property
    def tally(self) -> Tally:
        return Tally(**{name: getattr(self, name) for name in Tally._fields})


def format_needed(settings: Settings) -> int:
    """The first format that has every column that `settings` uses."""
    return max(
        field.metadata.get("format", 1)
        for field in dataclasses.fields(settings)
        if getattr(settings, field.name) != field.default
    )
