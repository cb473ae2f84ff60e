"""One line of a results file: a point's settings, its sums, and the measures that follow."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vp_sionna.results.intervals import Estimate, bit_error_rate, estimate_of
from vp_sionna.results.settings import Settings, with_columns
from vp_sionna.spec.measures import (
    BY_USER,
    MEASURES,
    SUMS,
    USER_MEASURES,
    USER_SUMS,
    ErrorCounts,
    declared,
)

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
    | {name: (int | None if name in _COUNTS else type(zero), zero) for name, zero in SUMS.items()}
    | dict.fromkeys(
        [
            f"user_{name}"
            for name in [*(x + end for x in USER_MEASURES for end in ENDS), *USER_SUMS]
        ],
        (tuple | None, None),
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row(_Measured, Settings):
    """A curve's result at one SNR, and one line of a results file. Each column is an attribute.

    An unknown error rate is NaN, and an unused column None. Each measure NAME has its 95% interval
    in NAME_low and NAME_high. Each sum of errors, bits lost or costs has NAME_sq, the sum of each
    draw's term squared.

    Attributes:
        precoder: the curve's name.
        snr_db: 1/no in dB.
        ebno_db: Eb/N0 in dB. A model without `bits_per_vector` has only one of the two.
        ber: the bit error rate; NaN where only `ber_high` is known, or the point is invalid.
        counted_ber: the same from counted errors. Importance sampling counts none.
        bler: the counted block error rate. A block is one user's bits in a draw, or the last axis
            of a model's bits.
        ser: the counted symbol error rate.
        rate: what bit-wise decoding achieves, in bits per user and channel use.
        capacity: the dirty-paper sum capacity over the number of users, in bits.
        mean_gamma: the mean of the layer's gamma: |v|^2, or for unequal users their mean of it over
            each one's squared amplitude.
        mean_nodes: the mean of the nodes visited per vector.
        user_ber: a tuple with each user's BER.
        user_rate: likewise.
        stop: why the point ended: "precision", "budget", "invalid" or "unfinished".
        contributors: the effective number of draws behind `ber`.
        interval_covers: what the interval averages over, besides data and noise.
        users: U.
        antennas: M.
        bits_per_symbol: None with a QAM per user, which `definition` then has.
        block_length: the vectors per channel.
        zeta_db: the channel's power over the CSI error's.
        k_factor_db: the Rician factor.
        correlation: that of neighbouring antennas.
        channel: "rayleigh", "rician", "correlated-DIGEST", "set-DIGEST" or "model", followed by any
            `path_loss_db` and `csi_per_user`.
        definition: the class and options of the precoder or model. For your own, also a digest of
            its code and weights, and the versions that made it.
        regularization: as used for this point.
        precision: likewise.
        estimator: "analytic" or "count".
        sampling: "plain" or "importance".
        proposal: the distribution of the channels under importance sampling. A merged row has none.
        floor_weight: there, the weight of a nearly singular channel; 0 for a search without a
            floor.
        axis: "snr_db" or "ebno_db", whichever was swept.
        seed: as text. A merged row lists its seeds, joined by a vertical bar.
        rel_error: as last asked for.
        max_vectors: likewise.
        batch_size: likewise.
        mode: likewise. "auto" is uncompiled so far, and becomes "xla" if compiling repays.
        with_rate: "yes" or "no", as are `with_ser`, `with_capacity`, `with_gamma`, `with_nodes` and
            `with_users`.
        draws: the channels drawn. This and what follows are sums, to which resuming and merging
            add.
        plain_draws: under importance sampling, those that follow the true distribution and give the costs.
        vectors: the channel uses.
        bits: those sent.
        blocks: likewise.
        invalid_vectors: those of draws without a finite result.
        truncated_vectors: sphere searches that ran out of nodes.
        bit_errors: counted.
        block_errors: counted.
        symbol_errors: counted.
        expected_errors: the analytic estimator's sum, weighted under importance sampling.
        expected_errors_4th: there, the sum of the draws' fourth powers.
        lost_bits: by which the rate falls short of the bits sent.
        capacity_bits: the draws' sum capacities.
        gamma_sum: over the vectors.
        nodes_sum: likewise.
        user_bits: a tuple with each user's part, as are `user_bit_errors`, `user_expected_errors`,
            `user_expected_errors_4th` and `user_lost_bits`.
        format_version: the first file format that can hold the row.
    """

    contributors: float
    stop: str
    format_version: int = 1

    @classmethod
    def of(
        cls, settings: Settings, counts: ErrorCounts, user_sums: Mapping[str, Any] | None = None
    ) -> "Row":
        """Return the row of a point with these sums."""
        columns = {name: getattr(settings, name) for name in _DEFAULTS} | counts._asdict()
        found = {"ber": bit_error_rate(counts, settings.method, settings.floor_weight)}
        for name, measure in MEASURES.items():
            if name in found or (measure.is_optional and name not in settings.measures):
                continue
            if settings.sampling == "importance" and not measure.is_cost:
                # Counts on tilted channels mean nothing.
                columns |= dict.fromkeys((measure.sum, f"{measure.sum}_sq"))
            elif not math.isnan(found["ber"].high):
                found[name] = estimate_of(name, counts, settings.sampling)
        columns |= {name + end: x for name, own in found.items() for end, x in zip(ENDS, own)}
        if user_sums:
            columns |= {name: tuple(np.asarray(x).tolist()) for name, x in user_sums.items()}
            for name in _user_measures(settings):
                own = user_estimates(name, settings, counts, user_sums)
                columns |= {f"user_{name}{end}": x for end, x in zip(ENDS, zip(*own))}
        return cls(
            **columns,
            contributors=round(found["ber"].contributors, 1),
            stop=settings.stop_rule.verdict(counts),
            format_version=format_holding(used_columns(settings)),
        )

    @property
    def tally(self) -> ErrorCounts:
        return ErrorCounts(*(getattr(self, name) or zero for name, zero in SUMS.items()))

    @property
    def user_sums(self) -> dict[str, np.ndarray]:
        """The sums that are kept for each user, if any."""
        columns = {f"user_{name}": getattr(self, f"user_{name}") for name in USER_SUMS}
        return {name: np.array(x) for name, x in columns.items() if x is not None}


def user_estimates(
    name: str, settings: Settings, counts: ErrorCounts, user_sums: Mapping[str, Any], **tail: float
) -> list[Estimate]:
    """Return each user's "ber" or "rate"."""
    estimates = []
    for sums in zip(*(np.asarray(user_sums[f"user_{x}"]).tolist() for x in USER_SUMS)):
        own = counts._replace(blocks=counts.draws, **dict(zip(USER_SUMS, sums)))
        if name == "ber":
            estimates.append(bit_error_rate(own, settings.method, settings.floor_weight, **tail))
        else:
            estimates.append(estimate_of(name, own, "plain", **tail))
    return estimates


def _user_measures(settings: Settings) -> list[str]:
    return [name for name in USER_MEASURES if name in ("ber", *settings.measures)]


def in_order(rows: Iterable[Row]) -> list[Row]:
    """Sort by name, in the order in which the names first come, then by link and by SNR."""
    by_name: dict[str, list[Row]] = {}
    for row in rows:
        by_name.setdefault(row.precoder, []).append(row)
    return [row for own in by_name.values() for row in sorted(own, key=lambda row: row.key[::-1])]


def used_columns(settings: Settings) -> set[str]:
    """Return the settings that are not at their default, and the columns of optional measures."""
    used = {name for name, default in _DEFAULTS.items() if getattr(settings, name) != default}
    for name, measure in declared(settings.measures).items():
        used |= {*(name + end for end in ENDS), measure.sum, f"{measure.sum}_sq"}
        if settings.sampling == "importance":
            used.add("plain_draws")
    if BY_USER in settings.measures:
        values = [name + end for name in _user_measures(settings) for end in ENDS]
        used |= {f"user_{name}" for name in values + USER_SUMS}
    return used


def format_holding(columns: set[str]) -> int:
    """Return the first format that has all these `columns`."""
    holding = (version for version, own in FORMATS.items() if columns.issubset(own))
    return next(holding, NEWEST_FORMAT)
