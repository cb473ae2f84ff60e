"""Numbers read off error-rate curves, each as (value, low, high)."""

import math

import vp_sionna as vp
from vp_sionna.results.readings import NotReached, Reading, difference


def needed(results: vp.Results, label: str, **target: float) -> Reading:
    """`required_snr`, with NaN for a table to show where a curve does not get there."""
    try:
        return results.required_snr(label, **target)
    except NotReached:
        return math.nan, math.nan, math.nan


def gap(results: vp.Results, worse: str, better: str, **target: float) -> Reading:
    """How many dB more the first curve needs."""
    return difference(needed(results, worse, **target), needed(results, better, **target))


def slope(results: vp.Results, label: str, upper: float, lower: float) -> Reading:
    """Decades of BER per 10 dB between two BERs. Its limit is the diversity order."""
    span, least, most = difference(*(needed(results, label, ber=ber) for ber in (lower, upper)))
    scale = 10 * math.log10(upper / lower)
    return scale / span, scale / most, scale / least


def down_to(results: vp.Results, floor: float, metric: str = "ber") -> vp.Results:
    """Only the points above `floor`, for a figure free of those that the budget left vague."""
    return vp.Results([row for row in results.rows if getattr(row, metric) >= floor])
