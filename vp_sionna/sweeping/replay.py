"""Lets users' own curves go on from results whose digest this version cannot compare."""

import dataclasses

import numpy as np

from vp_sionna.results.row import Row
from vp_sionna.results.settings import Settings
from vp_sionna.sampling.digest import is_incomparable
from vp_sionna.sampling.points import SamplePoint, Snr
from vp_sionna.sweeping.plan_parts import Plan

_TOLERANCE = 1e-4  # What rounding can do to a sum.


def with_current_digests(saved: list[Row], plan: Plan) -> list[Row]:
    """`saved`, where each curve that reproduces its shortest point has today's definition."""
    confirmed = {}
    for curve, point in {_curve_of(point.settings): point for point in plan.points}.items():
        definition = point.settings.definition
        rows = [
            row
            for row in saved
            if row.precoder == point.settings.precoder
            and _curve_of(row) == curve
            and row.sampling == point.settings.sampling
            and row.seed == point.settings.seed
        ]
        rows = [row for row in rows if row.draws and is_incomparable(row.definition, definition)]
        if not rows:
            continue
        row = min(rows, key=lambda row: (not row.bit_errors, row.draws))
        again = SamplePoint(point.curve, Snr(row.snr_db, row.ebno_db), row.proposal)
        sums = plan.samplers[point.sampler].sample(0, row.draws, [again])
        names = "bit_errors", "bit_errors_sq", "expected_errors"
        if all(np.isclose(sums[n].sum(), getattr(row.tally, n), _TOLERANCE, 0) for n in names):
            confirmed[curve] = definition
    return [
        dataclasses.replace(row, definition=confirmed.get(_curve_of(row), row.definition))
        for row in saved
    ]


def _curve_of(settings: Settings) -> tuple:
    return settings.precoder, settings.link
