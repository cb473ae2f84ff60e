"""Decides whether saved points can go on: their code must still compute the same."""

import collections
import dataclasses

from vp_sionna.results.replay import CHANCE, ERROR_SUMS, ROUNDING, means_agree, saved_replays
from vp_sionna.results.row import Row, by_curve
from vp_sionna.results.settings import MODEL_CHANNEL, PointSettings
from vp_sionna.sampling.sampler import Sampler
from vp_sionna.sweeping.checkpoint import Checkpoint
from vp_sionna.sweeping.plan import Plan
from vp_sionna.sweeping.point import Point

_REPEATED_BATCHES, _ENOUGH_ERRORS = 2, 100
_LEAST_REPEATED_VECTORS = 10_000  # Of a precoder, whose batches may be too small to tell much.


def replay_curves(plan: Plan, checkpoint: Checkpoint) -> None:
    """Give each point its curve's replay. Raise if saved counts came from other code."""
    points: dict[tuple, list[Point]] = collections.defaultdict(list)
    for point in plan.points:
        points[point.settings.curve_key].append(point)
    saved = by_curve(checkpoint.rows.values())

    for key, (point, *others) in points.items():
        sampler, rows = plan.samplers[point.sampler], saved.get(key, [])
        if not _has_given(sampler, point, [row for row in rows if row.draws]):
            raise checkpoint.refusal(
                f"{point.settings.precoder!r} or its link no longer computes what it did, so its "
                "code, its weights or a value that it reads has changed"
            )
        replay = str(sampler.replay(point.curve))
        for own in point, *others:
            own.settings = dataclasses.replace(own.settings, replay=replay)
        _renew(checkpoint.rows, rows, point.settings)


def refuse_repeated_draws(plan: Plan, checkpoint: Checkpoint, has_workers: bool) -> None:
    """Raise if the same draws might be counted twice, as each process starts their source anew."""
    for point in plan.points:
        source = plan.samplers[point.sampler].unseeded(point.curve)
        if source is None or not source.restarts or point.is_done:
            continue
        fault = f"{source.fault}, which starts anew in each process"
        if has_workers:
            raise ValueError(
                f"{fault}, so workers would repeat draws; run it alone, or draw from "
                "sionna.phy.config.tf_rng"
            )
        if point.counts.draws:
            raise checkpoint.refusal(f"{fault}, so new draws cannot join the saved ones")


def _has_given(sampler: Sampler, point: Point, rows: list[Row]) -> bool:
    """Return whether the curve of `point` still computes what gave its saved `rows`."""
    for saved in saved_replays(rows):
        if not sampler.replay(point.curve, saved).agrees_with(saved):
            return False
    released = _telling_rows([row for row in rows if not row.replay], _most_repeated_draws(point))
    return all(_is_reproduced(row, point, sampler) for row in released)


def _renew(rows: dict[tuple, Row], checked: list[Row], today: PointSettings) -> None:
    """Record today's digests, which an upgrade changes, and a replay where there is none."""
    for row in checked:
        replay = row.replay or today.replay
        rows[row.key] = dataclasses.replace(row, definition=today.definition, replay=replay)
    for channel in {row.channel for row in checked} - {today.channel}:
        for key, row in rows.items():  # The other curves of the link share its code.
            if (row.link, row.channel) == (today.link, channel):
                rows[key] = dataclasses.replace(row, channel=today.channel)


# Releases up to 0.5 saved no replay, so their points themselves are repeated.


def _most_repeated_draws(point: Point) -> int:
    draws = _REPEATED_BATCHES * point.settings.batch_size
    if point.settings.channel == MODEL_CHANNEL:
        return draws
    return max(draws, _LEAST_REPEATED_VECTORS // point.vectors_per_draw)


def _telling_rows(rows: list[Row], most_draws: int) -> list[Row]:
    """Return the highest point that is short, and the highest that begins with many errors."""

    def errors(row: Row) -> float:
        share = min(most_draws / row.draws, 1)
        return share * max(row.tally.bit_errors, row.tally.expected_errors)

    by_snr = sorted(rows, key=lambda row: row.key[1])
    short = [row for row in by_snr if row.draws <= most_draws and errors(row) >= 1]
    telling = [row for row in by_snr if errors(row) >= _ENOUGH_ERRORS] or by_snr[:1]
    return list({row.key: row for row in short[-1:] + telling[-1:]}.values())


def _is_reproduced(row: Row, point: Point, sampler: Sampler) -> bool:
    """Return whether the curve of `point` gives the first draws of the saved `row` again."""
    today = point.settings
    draws = min(row.draws, _most_repeated_draws(point))
    again = dataclasses.replace(point, settings=row).for_sampler._replace(is_compiled=False)
    sums = sampler.total(0, draws, again, point.sizing)

    has_same_draws = sampler.draws_as_released(point.curve)
    if row.channel == MODEL_CHANNEL:  # A model's draws also depend on how it is run.
        has_same_draws &= (row.batch_size, row.mode) == (today.batch_size, today.mode)
    is_exact = draws == row.draws and has_same_draws and not sampler.is_chaotic(point.curve)
    return means_agree(row.tally._asdict(), sums, ERROR_SUMS, ROUNDING if is_exact else CHANCE)
