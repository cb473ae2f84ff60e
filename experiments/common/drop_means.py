"""Means over independent drops, with their 95% intervals."""

import numpy as np


def mean_with_margin(values: np.ndarray, digits: int = 1) -> str:
    """Over the drops, with half the 95% interval."""
    return f"{values.mean():.{digits}f} ± {margin(values):.{digits}f}"


def margin(values: np.ndarray) -> np.ndarray:
    return 1.96 * values.std(-1, ddof=1) / values.shape[-1] ** 0.5


def gain_over(own: np.ndarray, rival: np.ndarray) -> str:
    """In percent, on the same drops."""
    ratio = own.mean() / max(rival.mean(), 1e-9)
    spread = margin(own - ratio * rival) / max(rival.mean(), 1e-9)
    return f"{100 * (ratio - 1):+z.0f} ± {100 * spread:.0f}%"
