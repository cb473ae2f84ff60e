"""One user's part of a row, or the worst user's."""

import math
from typing import Any

import numpy as np

from vp_sionna.results.intervals import TAIL
from vp_sionna.results.row import ENDS, Row, user_estimates
from vp_sionna.spec import checks
from vp_sionna.spec.measures import BY_USER, USER_MEASURES, how_to_ask


def check_users(rows: list[Row], user: Any, metric: str) -> None:
    """Raise unless all `rows` have that `metric` by user."""
    if metric not in USER_MEASURES:
        raise ValueError(
            f"only the {' and the '.join(USER_MEASURES)} are kept by user, not {metric}"
        )
    for row in rows:
        if BY_USER not in row.measures:
            raise ValueError(
                f"{row.precoder!r} has no values by user; sweep it with {how_to_ask(BY_USER)}"
            )
    if isinstance(user, str):
        checks.choice("user, unless it is a number from 0,", user, ("all", "worst"))
    else:
        checks.integer("user", user, 0, max(row.users for row in rows) - 1)


def user_value(row: Row, column: str, user: int | str) -> float:
    """Return that user's "ber", "rate_low" or the like. NaN where the link has no such user."""
    if (values := getattr(row, f"user_{column}")) is None:
        return math.nan
    if not isinstance(user, str):
        return values[user] if user < len(values) else math.nan
    name = column.partition("_")[0]
    return _worst(row, name)[ENDS.index(column.removeprefix(name))]


def _worst(row: Row, name: str) -> tuple[float, float, float]:
    """Any user can look worst by chance, so the hopeful limit shares its 2.5% among them."""
    values, lows, highs = (np.array(getattr(row, f"user_{name}{end}")) for end in ENDS)
    strict = user_estimates(name, row, row.tally, row.user_sums, tail=TAIL / row.users)
    if name == "rate":
        return values.min(), lows.min(), np.min([x.high for x in strict])
    return np.fmax.reduce(values), np.max([x.low for x in strict]), highs.max()
