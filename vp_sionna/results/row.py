"""One line of a results file: a point's settings, its sums, and the measures that follow."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from vp_sionna.results.intervals import bit_error_rate, estimate_of
from vp_sionna.results.settings import Settings, with_columns
from vp_sionna.spec.measures import MEASURES, SUMS, Tally

ENDS = "", "_low", "_high"
# The columns of format 2 in their order, with a plus where format 1 lacks them. Format 3 has these
# and whichever others a file uses.
_RELEASED = """
    precoder snr_db ber ber_low ber_high bit_errors bits stop ebno_db counted_ber counted_ber_low
    counted_ber_high bler bler_low bler_high +rate +rate_low +rate_high vectors contributors
    invalid_vectors truncated_vectors interval_covers users antennas bits_per_symbol block_length
    zeta_db +k_factor_db +correlation channel regularization precision estimator definition seed
    rel_error max_vectors batch_size mode +axis +sampling +proposal +floor_weight +with_rate draws
    blocks block_errors bit_errors_sq block_errors_sq expected_errors expected_errors_sq
    +expected_errors_4th +lost_bits +lost_bits_sq format_version
"""
FORMATS = {
    1: [name for name in _RELEASED.split() if name[0] != "+"],
    2: _RELEASED.replace("+", "").split(),
}
NEWEST_FORMAT = 3

_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Settings)}
_COUNTS = [x.sum + end for x in MEASURES.values() if x.is_counted for end in ("", "_sq")]
_Measured: Any = with_columns(
    {
        name + end: (float | None, None) if measure.value else (float, math.nan)
        for name, measure in MEASURES.items()
        for end in ENDS
    }
    | {name: (int | None if name in _COUNTS else type(zero), zero) for name, zero in SUMS.items()},
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row(_Measured, Settings):
    """A curve's result at one SNR. Each column is an attribute; an unknown error rate is NaN."""

    contributors: float
    stop: str
    format_version: int = 1

    @classmethod
    def of(cls, settings: Settings, tally: Tally) -> "Row":
        """The row of a point with these sums."""
        columns = {name: getattr(settings, name) for name in _DEFAULTS} | tally._asdict()
        found = {"ber": bit_error_rate(tally, settings.method, settings.floor_weight)}
        for name, measure in MEASURES.items():
            if name in found or (measure.is_optional and name not in settings.measures):
                continue
            if settings.sampling == "importance":  # Counts on tilted channels mean nothing.
                columns |= dict.fromkeys((measure.sum, f"{measure.sum}_sq"))
            elif not math.isnan(found["ber"].high):
                found[name] = estimate_of(name, tally)
        columns |= {name + end: x for name, own in found.items() for end, x in zip(ENDS, own)}
        return cls(
            **columns,
            contributors=round(found["ber"].contributors, 1),
            stop=settings.stop_rule.verdict(tally),
            format_version=format_holding(used_columns(settings)),
        )

    @property
    def tally(self) -> Tally:
        return Tally(*(getattr(self, name) or zero for name, zero in SUMS.items()))


def in_order(rows: Iterable[Row]) -> list[Row]:
    """By name, in the order in which the names first come, then by link and by SNR."""
    by_name: dict[str, list[Row]] = {}
    for row in rows:
        by_name.setdefault(row.precoder, []).append(row)
    return [row for own in by_name.values() for row in sorted(own, key=lambda row: row.key[::-1])]


def used_columns(settings: Settings) -> set[str]:
    """Its settings that are not at their default, and the columns of its optional measures."""
    used = {name for name, default in _DEFAULTS.items() if getattr(settings, name) != default}
    for name in settings.measures:
        used |= {*(name + end for end in ENDS), MEASURES[name].sum, f"{MEASURES[name].sum}_sq"}
    return used


def format_holding(columns: set[str]) -> int:
    """The first format that has all these `columns`."""
    holding = (version for version, own in FORMATS.items() if columns.issubset(own))
    return next(holding, NEWEST_FORMAT)
