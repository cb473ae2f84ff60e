"""One line of a results file: a point's settings, its sums, and the measures that follow."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vp_sionna.results.intervals import Estimate, bit_error_rate, estimate_of
from vp_sionna.results.settings import PointSettings, with_columns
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

_DEFAULTS = {field.name: field.default for field in dataclasses.fields(PointSettings)}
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
class Row(_Measured, PointSettings):
    """The result of one point, and one line of a results file. Each column is an attribute.

    An error rate that is unknown is NaN, and a column that is not used is None. Each measure NAME
    has its 95% interval in NAME_low and NAME_high.

    A draw is one channel realisation with all the vectors that are sent over it. The columns from
    `draws` on are sums over the draws, to which resuming and merging add. Each sum of errors, lost
    bits or costs has a partner NAME_sq, which adds up the square of each draw's term.

    Attributes:
        precoder: The name of the curve.
        snr_db: The SNR 1/no in dB.
        ebno_db: Eb/N0 in dB. A model without `bits_per_vector` has only one of these two columns.
        ber: The bit error rate. It is NaN if only `ber_high` is known, or if the point is invalid.
        counted_ber: The bit error rate from counted errors. Importance sampling counts no errors.
        bler: The counted block error rate. A block is one user's bits in one draw, or the last axis
            of a model's bits.
        ser: The counted symbol error rate.
        rate: The rate that bit-wise decoding achieves, in bits per user and channel use.
        capacity: The dirty-paper sum capacity divided by the number of users, in bits.
        mean_gamma: The mean of the power scale gamma. For unequal users it is also the mean over
            the users.
        mean_nodes: The mean number of tree nodes that the search visited for one vector.
        user_ber: A tuple with each user's BER.
        user_rate: A tuple with each user's rate.
        stop: The reason why the point ended: "precision", "budget", "invalid" or "unfinished".
        contributors: The effective sample size of `ber`, in draws.
        interval_covers: What the interval averages over, besides the data and the noise.
        users: The number of users U.
        antennas: The number of transmit antennas M.
        bits_per_symbol: The bits in each QAM symbol. It is None if each user has its own QAM, and
            `definition` then lists them.
        block_length: The number of vectors in a draw.
        zeta_db: The ratio of the channel's power to that of the CSI error, in dB.
        csi_correlation: The correlation of the channel with the earlier one that is known.
        feedback_bits: The bits with which each user feeds back its channel's direction.
        k_factor_db: The Rician K-factor in dB.
        correlation: The correlation of neighbouring transmit antennas.
        channel: The kind of channel: "rayleigh", "rician", "correlated-DIGEST", "set-DIGEST" or
            "model". Any `path_loss_db` and `csi_per_user` follow it, and "csi-DIGEST" for a
            function `csi`.
        definition: The class and the options of the precoder or model. For code of your own that
            is traced, it also has a digest of the operations and the weights, and the versions that
            made this digest.
        replay: The sums that the curve gave on a fixed batch of its link, by which resuming and
            merging tell whether its code has changed.
        regularization: The regularisation factor that the point used.
        precision: The precision that the point used, "single" or "double".
        estimator: Either "analytic" or "count".
        sampling: Either "plain" or "importance".
        proposal: The distribution from which importance sampling drew the channels. A merged row
            has none.
        floor_weight: The weight of a nearly singular channel under importance sampling. It is 0 for
            a search without an error floor.
        axis: The column that was swept, "snr_db" or "ebno_db".
        seed: The seed, as text. A merged row lists its seeds with vertical bars between them.
        rel_error: The relative error that the latest run asked for.
        max_vectors: The budget of the latest run.
        batch_size: The number of draws between two checks of the stop rule.
        mode: How the point ran. "auto" means uncompiled so far, and changes to "xla" if the sweep
            decides to compile.
        with_rate: Whether the rate was measured, "yes" or "no". The columns `with_ser`,
            `with_capacity`, `with_gamma`, `with_nodes` and `with_users` say the same of their
            measures.
        draws: The number of draws.
        plain_draws: The draws of importance sampling that follow the true distribution. The costs
            come from these.
        vectors: The number of transmitted vectors.
        bits: The number of bits that were sent.
        blocks: The number of blocks that were sent.
        invalid_vectors: The vectors of those draws that had no finite result.
        truncated_vectors: The vectors for which the sphere encoder ran out of nodes.
        bit_errors: The counted bit errors.
        block_errors: The counted block errors.
        symbol_errors: The counted symbol errors.
        expected_errors: The sum of the analytic estimator's bit errors. Importance sampling weighs
            each draw's term.
        expected_errors_4th: The sum of the fourth powers of these terms, under importance sampling.
        lost_bits: The sum of the bit-wise cross-entropy, by which the rate falls short of the bits
            that were sent.
        capacity_bits: The sum of the draws' sum capacities.
        gamma_sum: The sum of gamma over the vectors.
        nodes_sum: The sum of the tree nodes over the vectors.
        user_bits: A tuple with each user's part of `bits`. The columns `user_bit_errors`,
            `user_expected_errors`, `user_expected_errors_4th` and `user_lost_bits` split their sums
            in the same way.
        format_version: The first file format that can hold the row.
    """

    contributors: float
    stop: str
    format_version: int = 1

    @classmethod
    def of(
        cls,
        settings: PointSettings,
        counts: ErrorCounts,
        user_sums: Mapping[str, Any] | None = None,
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
    name: str,
    settings: PointSettings,
    counts: ErrorCounts,
    user_sums: Mapping[str, Any],
    **tail: float,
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


def _user_measures(settings: PointSettings) -> list[str]:
    return [name for name in USER_MEASURES if name in ("ber", *settings.measures)]


def in_order(rows: Iterable[Row]) -> list[Row]:
    """Sort by name, in the order in which the names first come, then by link and by SNR."""
    by_name: dict[str, list[Row]] = {}
    for row in rows:
        by_name.setdefault(row.precoder, []).append(row)
    return [row for own in by_name.values() for row in sorted(own, key=lambda row: row.key[::-1])]


def by_curve(rows: Iterable[Row]) -> dict[tuple, list[Row]]:
    """Return the rows of each curve on each link, by their `curve_key`."""
    curves: dict[tuple, list[Row]] = {}
    for row in rows:
        curves.setdefault(row.curve_key, []).append(row)
    return curves


def used_columns(settings: PointSettings) -> set[str]:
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
