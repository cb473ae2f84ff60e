"""Deep BERs at 4x4 QPSK, model-computed by separate float64 programs."""

import csv
from typing import NamedTuple

from experiments.common.study import ROOT


class Reference(NamedTuple):
    precoder: str
    snr_db: float
    ber: float
    standard_error: float


def deep_rows() -> list[Reference]:
    """The sphere encoder's rows name its reduced form, which finds the same t sooner."""
    with (ROOT / "tests/data/deep_ber.csv").open() as file:
        return [
            Reference(
                "se:reduction=lll" if row["precoder"] == "se" else row["precoder"],
                *(float(row[name]) for name in Reference._fields[1:]),
            )
            for row in csv.DictReader(file)
        ]
