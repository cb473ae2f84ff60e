"""Pools the rows of runs that have the same settings and code, and other seeds."""

import dataclasses
import warnings

from vp_sionna.results.replay import Replay
from vp_sionna.results.row import Row
from vp_sionna.results.settings import first_conflict


def merged(rows: list[Row], others: list[Row]) -> list[Row]:
    """Return `rows` with `others` added to them."""
    if conflict := first_conflict(rows, map(vars, others)):
        raise ValueError(f"cannot merge runs with other settings: {conflict}")
    curves = {row.curve_key: row for row in rows}
    for other in {(row.curve_key, row.replay): row for row in others}.values():
        if other.curve_key in curves:
            _check_same_code(curves[other.curve_key], other)

    pooled = {row.key: row for row in rows}
    for row in others:
        if namesake := curves.get(row.curve_key):  # Their digests may bear other stamps.
            row = dataclasses.replace(row, definition=namesake.definition, channel=namesake.channel)
        pooled[row.key] = _pooled(pooled[row.key], row) if row.key in pooled else row
    return list(pooled.values())


def _check_same_code(first: Row, second: Row) -> None:
    """Raise if the replays of one curve on one link disagree."""
    has_same_digests = (first.definition, first.channel) == (second.definition, second.channel)
    if not (first.replay and second.replay):
        if has_same_digests:
            return
        raise ValueError(
            f"cannot tell whether both runs of {first.precoder!r} had the same code, as one is "
            "from an earlier release; resume its file once, and merge again"
        )
    replay, other = Replay.read(first.replay), Replay.read(second.replay)
    if replay.decibels == other.decibels:
        if not replay.agrees_with(other):
            raise ValueError(
                f"cannot merge runs of other code: {first.precoder!r} or its link computed "
                "something else in each; run both again with the same code"
            )
    elif not (has_same_digests and first.defined.digest):
        warnings.warn(
            f"the runs of the model {first.precoder!r} were replayed at {replay.decibels:g} and "
            f"{other.decibels:g} dB, so the merge cannot tell whether they had the same code; "
            "runs that sweep the same SNRs can be compared",
            stacklevel=4,
        )


def _pooled(first: Row, second: Row) -> Row:
    seeds = [*first.seed.split("|"), *second.seed.split("|")]
    if repeated := {seed for seed in seeds if seeds.count(seed) > 1}:
        raise ValueError(
            f"both runs have seed {min(repeated)} for {first.precoder!r} at {first.key[1]:g} dB, "
            "so merging would count the same draws twice; give each run its own --seed"
        )
    settings = dataclasses.replace(
        first,
        seed="|".join(sorted(seeds, key=int)),
        proposal="",
        floor_weight=max(first.floor_weight, second.floor_weight),
        rel_error=min(first.rel_error, second.rel_error),
        max_vectors=first.max_vectors + second.max_vectors,
        replay=first.replay or second.replay,
    )
    user_sums = {name: x + second.user_sums.get(name, 0) for name, x in first.user_sums.items()}
    return Row.of(settings, first.tally.plus(second.tally._asdict()), user_sums or second.user_sums)
