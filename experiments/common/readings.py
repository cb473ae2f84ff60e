"""Numbers read off error-rate curves, each as (value, low, high)."""

import math

import numpy as np

import vp_sionna as vp

Reading = tuple[float, float, float]
Curve = dict[str, np.ndarray]


def crossing(
    curve: Curve, target: float = 1e-4, metric: str = "ber", axis: str = "snr_db"
) -> Reading:
    """Where the curve and its 95% limits first fall through `target`; NaN if they never do."""

    def first(rates: np.ndarray) -> float:
        for i in range(len(rates) - 1):
            if rates[i] >= target > rates[i + 1] > 0:
                share = math.log(rates[i] / target) / math.log(rates[i] / rates[i + 1])
                return curve[axis][i] + share * (curve[axis][i + 1] - curve[axis][i])
        return math.nan

    return first(curve[metric]), first(curve[f"{metric}_low"]), first(curve[f"{metric}_high"])


def down_to(results: vp.Results, floor: float, metric: str = "ber") -> vp.Results:
    """Only the points above `floor`, for a figure free of those that the budget left vague."""
    return vp.Results([row for row in results.rows if getattr(row, metric) >= floor])


def difference(a: Reading, b: Reading) -> Reading:
    """a - b, with errors taken as independent. Curves that share draws agree better than that."""
    value = a[0] - b[0]
    return (
        value,
        value - math.hypot(a[0] - a[1], b[2] - b[0]),
        value + math.hypot(a[2] - a[0], b[0] - b[1]),
    )


def gap(worse: Curve, better: Curve, target: float = 1e-4, **where: str) -> Reading:
    """How many dB more the first curve needs."""
    return difference(crossing(worse, target, **where), crossing(better, target, **where))


def slope(curve: Curve, upper: float, lower: float) -> Reading:
    """Decades of BER per 10 dB between two BERs. Its limit is the diversity order."""
    span, least, most = difference(crossing(curve, lower), crossing(curve, upper))
    scale = 10 * math.log10(upper / lower)
    return scale / span, scale / most, scale / least
