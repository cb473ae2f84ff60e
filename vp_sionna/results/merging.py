"""Pools the rows of runs that have the same settings and code, and other seeds."""

import dataclasses
import itertools
import warnings

from vp_sionna.results.replay import CHANCE, ERROR_SUMS, means_agree, saved_replays
from vp_sionna.results.row import Row, by_curve
from vp_sionna.results.settings import first_conflict


def merged(rows: list[Row], others: list[Row]) -> list[Row]:
    """Return `rows` with `others` added to them."""
    if conflict := first_conflict(rows, map(vars, others)):
        raise ValueError(f"cannot merge runs with other settings: {conflict}")
    ours, theirs = by_curve(rows), by_curve(others)
    for key in ours.keys() & theirs.keys():
        _check_same_code(ours[key], theirs[key])

    pooled = {row.key: row for row in rows}
    for row in others:
        if row.curve_key in ours:  # Their digests may bear other stamps.
            namesake = ours[row.curve_key][0]
            row = dataclasses.replace(row, definition=namesake.definition, channel=namesake.channel)
        pooled[row.key] = _pooled(pooled[row.key], row) if row.key in pooled else row
    return list(pooled.values())


def _check_same_code(ours: list[Row], theirs: list[Row]) -> None:
    """Raise if two runs of one curve on one link have computed different things."""
    first, second = ours[0], theirs[0]
    has_same_digests = (first.definition, first.channel) == (second.definition, second.channel)
    pairs = list(itertools.product(saved_replays(ours), saved_replays(theirs)))
    if not pairs:
        if has_same_digests:
            return
        raise ValueError(
            f"cannot tell whether both runs of {first.precoder!r} had the same code, as one is "
            "from an earlier release; resume its file once, and merge again"
        )

    comparable = [(one, other) for one, other in pairs if one.decibels == other.decibels]
    if not (all(one.agrees_with(other) for one, other in comparable) and _agree(ours, theirs)):
        raise ValueError(
            f"cannot merge runs of other code: {first.precoder!r} or its link computed something "
            "else in each; run both again with the same code"
        )
    if not comparable and not (has_same_digests and first.defined.digest):
        warnings.warn(
            f"the runs of the model {first.precoder!r} were replayed at other SNRs, so the merge "
            "cannot tell whether they had the same code; runs that sweep the same SNRs can be "
            "compared",
            stacklevel=4,
        )


def _agree(ours: list[Row], theirs: list[Row]) -> bool:
    """For code that cannot be seeded, the points that both have tell more than a replay does."""
    by_key = {row.key: row.tally._asdict() for row in ours if row.draws}
    shared = [row for row in theirs if row.draws and row.key in by_key]
    return all(means_agree(by_key[x.key], x.tally._asdict(), ERROR_SUMS, CHANCE) for x in shared)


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
