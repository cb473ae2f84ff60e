"""Decides whether the saved points of a user's own curve can go on."""

import collections
import dataclasses
import math
import operator

from vp_sionna.results.row import Row
from vp_sionna.sampling.sampler import Sampler
from vp_sionna.sweeping.plan import Plan
from vp_sionna.sweeping.point import Point
from vp_sionna.user_code.graph_digest import is_incomparable

_REPLAYED = "bit_errors", "bit_errors_sq", "expected_errors", "lost_bits"
_ROUNDING_TOLERANCE = 1e-4
_MOST_STANDARD_ERRORS = 3


def renew_digests(saved: dict[tuple, Row], plan: Plan) -> None:
    """Give today's digest to each curve that reproduces its shortest saved point.

    An upgrade changes the graph of a user's curve, so its saved digest can no longer be compared.
    """
    curve_of = operator.attrgetter("precoder", "link", "sampling", "seed")
    curves: dict[tuple, list[Row]] = collections.defaultdict(list)
    for row in saved.values():
        curves[curve_of(row)].append(row)
    for curve, point in {curve_of(point.settings): point for point in plan.points}.items():
        new = point.settings.definition
        if rows := [x for x in curves[curve] if x.draws and is_incomparable(x.definition, new)]:
            shortest = min(rows, key=lambda row: (not row.bit_errors, row.draws))
            if _is_reproduced(shortest, point, plan.samplers[point.sampler]):
                saved |= {x.key: dataclasses.replace(x, definition=new) for x in curves[curve]}


def refuse_repeated_draws(points: list[Point], sources: dict[str, str], has_workers: bool) -> None:
    """Raise if the same draws might be counted twice, as each process starts such a source anew."""
    for point in points:
        label = point.settings.precoder
        if label not in sources or point.is_done:
            continue
        fault = f"the model {label!r} {sources[label]}, which starts anew in each process"
        if has_workers:
            raise ValueError(
                f"{fault}, so workers would repeat draws; run it alone, or draw from "
                "sionna.phy.config.tf_rng"
            )
        if point.counts.draws:
            raise FileExistsError(
                f"{fault}, so new draws cannot join the saved ones; choose another file, or start "
                "afresh with overwrite=True"
            )


def _is_reproduced(row: Row, point: Point, sampler: Sampler) -> bool:
    """Return whether the curve of `point` gives the sums of the saved `row` again."""
    again = dataclasses.replace(point, settings=row).for_sampler
    again = again._replace(is_compiled=point.for_sampler.is_compiled)
    sums = sampler.sample(0, row.draws, [again], point.sizing)
    if sampler.is_chaotic(point.curve):
        new = {name: values.sum() for name, values in sums.items()}
        errors = "bit_errors" if row.method == "count" else "expected_errors"
        return all(_agree_within_chance(row, new, name) for name in (errors, "lost_bits"))
    pairs = [(sums[name].sum(), getattr(row.tally, name)) for name in _REPLAYED]
    return all(math.isclose(*pair, rel_tol=_ROUNDING_TOLERANCE) for pair in pairs)


def _agree_within_chance(row: Row, new: dict[str, float], name: str) -> bool:
    old = row.tally
    variance = getattr(old, f"{name}_sq") + new[f"{name}_sq"]
    variance -= (getattr(old, name) ** 2 + new[name] ** 2) / row.draws
    deviation = math.sqrt(max(variance, 0))
    return abs(new[name] - getattr(old, name)) <= _MOST_STANDARD_ERRORS * deviation
