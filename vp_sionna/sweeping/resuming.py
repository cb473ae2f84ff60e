"""Decides whether saved points can go on: their code must still compute the same."""

import collections
import dataclasses

from vp_sionna.results.replay import CHANCE, ROUNDING, Replay, means_agree
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL
from vp_sionna.sampling.sampler import Sampler
from vp_sionna.sweeping.checkpoint import Checkpoint
from vp_sionna.sweeping.plan import Plan
from vp_sionna.sweeping.point import Point

_REPEATED_SUMS = "bit_errors", "expected_errors", "lost_bits"
_MOST_REPEATED_BATCHES, _ENOUGH_ERRORS = 2, 100


def replay_curves(plan: Plan, checkpoint: Checkpoint) -> None:
    """Give each point its curve's replay. Raise if saved counts came from other code."""
    points: dict[tuple, list[Point]] = collections.defaultdict(list)
    for point in plan.points:
        points[point.settings.curve_key].append(point)
    saved: dict[tuple, list[Row]] = collections.defaultdict(list)
    for row in checkpoint.rows.values():
        saved[row.curve_key].append(row)

    for key, (point, *others) in points.items():
        sampler, counted = plan.samplers[point.sampler], [row for row in saved[key] if row.draws]
        replay = _checked_replay(sampler, point, counted)
        if replay is None:
            raise checkpoint.refusal(
                f"{point.settings.precoder!r} or its link no longer computes what it did, so its "
                "code, its weights or a value that it reads has changed"
            )
        for own in point, *others:
            own.settings = dataclasses.replace(own.settings, replay=str(replay))
        if saved[key]:
            _renew(checkpoint.rows, saved[key][0], point)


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


def _checked_replay(sampler: Sampler, point: Point, rows: list[Row]) -> Replay | None:
    """Return today's replay of a curve on a link, or None if it did not give the saved `rows`."""
    replay = None
    for text in dict.fromkeys(row.replay for row in rows if row.replay):
        saved = Replay.read(text)
        replay = sampler.replay(point.curve, saved)
        if not replay.agrees_with(saved):
            return None
    for row in _telling_rows([row for row in rows if not row.replay], point.settings.batch_size):
        if not _is_reproduced(row, point, sampler):
            return None
    return replay or sampler.replay(point.curve)


def _renew(rows: dict[tuple, Row], checked: Row, point: Point) -> None:
    """Record today's digests and replay, which an upgrade or another device changes."""
    today = point.settings
    for key, row in rows.items():
        if row.curve_key == checked.curve_key:
            row = dataclasses.replace(row, definition=today.definition, replay=today.replay)
        if (row.link, row.channel) == (checked.link, checked.channel):
            row = dataclasses.replace(row, channel=today.channel)
        rows[key] = row


# Releases up to 0.5 saved no replay, so their points themselves are repeated.


def _telling_rows(rows: list[Row], batch_size: int) -> list[Row]:
    """Return the highest point that is short enough to repeat whole, and the highest whose first
    draws have many errors."""
    most_draws = _MOST_REPEATED_BATCHES * batch_size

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
    draws = min(row.draws, _MOST_REPEATED_BATCHES * today.batch_size)
    again = dataclasses.replace(point, settings=row).for_sampler._replace(is_compiled=False)
    sums = sampler.total(0, draws, again, point.sizing)

    # Those releases seeded only models, whose draws depend on how they are run.
    if row.channel == MODEL_CHANNEL:
        has_same_draws = (row.batch_size, row.mode) == (today.batch_size, today.mode)
    else:
        has_same_draws = not sampler.is_random(point.curve)
    is_exact = draws == row.draws and has_same_draws and not sampler.is_chaotic(point.curve)
    return means_agree(row.tally._asdict(), sums, _REPEATED_SUMS, ROUNDING if is_exact else CHANCE)
