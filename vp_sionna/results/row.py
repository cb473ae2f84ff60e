"""One point of a results file. The fields are its columns; docs/results-format.md explains them."""

import dataclasses
from typing import Any

from vp_sionna.results.intervals import bit_error_rate, block_error_rate
from vp_sionna.results.stopping import StopRule
from vp_sionna.results.tally import Tally

FORMAT_VERSION = 1
MODEL_CHANNEL = "model"

LINK_COLUMNS = ("users", "antennas", "bits_per_symbol", "block_length", "zeta_db", "channel")
CURVE_COLUMNS = ("regularization", "precision", "estimator", "definition")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """A curve's result at one SNR. An unknown rate is NaN, and an unused setting is None."""

    precoder: str
    snr_db: float | None
    ber: float
    ber_low: float
    ber_high: float
    bit_errors: int
    bits: int
    stop: str
    ebno_db: float | None
    counted_ber: float
    counted_ber_low: float
    counted_ber_high: float
    bler: float
    bler_low: float
    bler_high: float
    vectors: int
    contributors: float
    invalid_vectors: int
    truncated_vectors: int
    interval_covers: str

    users: int | None = None
    antennas: int | None = None
    bits_per_symbol: int | None = None
    block_length: int | None = None
    zeta_db: float | None = None
    channel: str
    regularization: float | None = None
    precision: str
    estimator: str
    definition: str
    seed: str
    rel_error: float
    max_vectors: int
    batch_size: int
    mode: str

    draws: int
    blocks: int
    block_errors: int
    bit_errors_sq: int
    block_errors_sq: int
    expected_errors: float
    expected_errors_sq: float
    format_version: int = FORMAT_VERSION

    @classmethod
    def of(cls, tally: Tally, **settings: Any) -> "Row":
        """The row with these sums and settings; the rates follow from them."""
        rule = StopRule(settings["estimator"], settings["rel_error"], settings["max_vectors"])
        main = bit_error_rate(tally, rule.estimator)
        derived = {"stop": rule.verdict(tally), "contributors": round(main.contributors, 1)}
        rates = {
            "ber": main,
            "counted_ber": bit_error_rate(tally, "count"),
            "bler": block_error_rate(tally),
        }
        for name, rate in rates.items():
            derived |= {name: rate.value, f"{name}_low": rate.low, f"{name}_high": rate.high}
        return cls(**{**settings, **tally._asdict(), **derived})

    @property
    def tally(self) -> Tally:
        return Tally._make(getattr(self, name) for name in Tally._fields)

    @property
    def key(self) -> tuple[str, float]:
        """The curve and the place on it."""
        level = self.ebno_db if self.snr_db is None else self.snr_db
        return self.precoder, round(level or 0.0, 9)

    def with_tally(self, tally: Tally, **changes: Any) -> "Row":
        return Row.of(tally, **{**vars(self), **changes})


def first_conflict(old: list[Row], new: list[Row]) -> str | None:
    """Name a setting in which rows that would share a file disagree, if there is one."""
    curves = {row.precoder: row for row in old}
    for row in {row.precoder: row for row in new}.values():
        for other in curves.values():
            columns: tuple[str, ...] = ()
            if row.precoder == other.precoder:
                columns = LINK_COLUMNS + CURVE_COLUMNS
            elif MODEL_CHANNEL not in (row.channel, other.channel):
                columns = LINK_COLUMNS
            for column in columns:
                was, now = getattr(other, column), getattr(row, column)
                if was != now:
                    cause = " (the channels have changed)" if column == "channel" else ""
                    return f"{other.precoder!r} has {column} = {was}, not {now}{cause}"
    return None
