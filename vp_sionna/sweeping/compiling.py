"""The rule for when to compile: as soon as the work that is still expected repays it.

A point in the mode "auto" runs uncompiled. After 1, 2, 4, 8, ... batches it waits for the other
points of its link, and they are reviewed together. The decision rests on their sums alone, and is
saved as their mode. So it is the same with any workers, and after any interruption.
"""

import collections
import dataclasses
import math

from vp_sionna.sweeping.point import Point

# A curve's own search takes this share of the time to compile it. The rest is for the draws, the
# factorisation and the loop, which the curves of one program share.
_OWN_SHARE = 0.25


def start_reviews(points: list[Point]) -> None:
    """Give each undecided point its first review, and hold those that are due."""
    for point in points:
        if point.settings.mode != "auto":
            continue
        if point.settings.rel_error == 0:  # All its work is known, so one review is enough.
            point.next_review = 0
        else:
            point.next_review = point.settings.batch_size
            while point.next_review < point.counts.draws:
                point.next_review *= 2
    review(points)


def review(points: list[Point]) -> None:
    """Decide for each link whose hindmost points have all reached their review."""
    links = collections.defaultdict(list)
    for point in points:
        if not point.is_done and point.next_review < math.inf:
            links[point.sampler, point.settings.precision].append(point)
    for undecided in links.values():
        while undecided:
            draw = min(point.next_review for point in undecided)
            due = [point for point in undecided if point.next_review == draw]
            if any(point.counts.draws < draw for point in due):
                break
            _decide(due)
            undecided = [point for point in undecided if point.next_review < math.inf]


def _decide(points: list[Point]) -> None:
    # Each curve's saving, in units of the time that compiling it alone would take.
    savings: dict[int, float] = collections.defaultdict(float)
    for point in points:
        savings[point.curve] += _least_draws_left(point) / point.break_even_draws
    gains = {curve: x - _OWN_SHARE for curve, x in savings.items() if x > _OWN_SHARE}
    repays_program = sum(gains.values()) > 1 - _OWN_SHARE

    for point in points:
        repays = repays_program and point.curve in gains
        if repays:
            point.settings = dataclasses.replace(point.settings, mode="xla")
            point.sizing = point.sizing.for_compiled_code()
        if repays or point.settings.rel_error == 0:
            point.next_review = math.inf
        else:
            point.next_review *= 2


def _least_draws_left(point: Point) -> float:
    needed = min(point.settings.stop_rule.least_draws(point.counts), point.max_draws)
    return max(needed - point.counts.draws, 0)
