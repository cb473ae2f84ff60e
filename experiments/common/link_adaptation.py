"""How the transmitter chooses its users and their MCS, and what they then decode."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import vp_sionna as vp
from experiments.common.codes import Codes, decibels
from experiments.common.ofdm import USERS, Cell, Slot
from experiments.common.schemes import Scheme

MARGINS_DB = np.arange(-1, 6, 0.1)
SUBSETS = np.array(list(itertools.product([True, False], repeat=USERS))[:-1])


def reported_db(slots: dict[int, Slot], qam: np.ndarray) -> np.ndarray:
    return decibels(sum((qam == m) * vp.effective_sinr(x.llr, m).numpy() for m, x in slots.items()))


class Plan(NamedTuple):
    """Who is served, [drops, users], and the SINR in dB that each MCS would meet, [MCS, ...]."""

    served: np.ndarray
    expected_db: np.ndarray

    @classmethod
    def rehearsed(cls, scheme: Scheme, cell: Cell, codes: Codes, served: np.ndarray) -> "Plan":
        """The transmitter simulates each QAM on the channel that it knows."""
        by_qam = {
            m: reported_db(scheme.slot(cell.as_known, m * served, ideal=True), m * served)
            for m in set(codes.bits)
        }
        return cls(served, np.array([by_qam[m] for m in codes.bits]))


def plans(scheme: Scheme, cell: Cell, codes: Codes, sizes: Sequence[int]) -> tuple[Plan, Plan]:
    """For all users, and for each drop's best subset. A rough SINR picks one of each size."""

    def hope(sinr_db: np.ndarray) -> np.ndarray:
        return codes.options(sinr_db).max(0).sum(-1)

    tried, drops = [], np.arange(len(cell.h))
    for size in sizes:
        subsets = SUBSETS[SUBSETS.sum(1) == size]
        rough = [scheme.rough_sinr(cell.as_known, np.tile(4 * x, (len(drops), 1))) for x in subsets]
        served = subsets[np.argmax([hope(decibels(x)) for x in rough], 0)]
        tried.append(Plan.rehearsed(scheme, cell, codes, served))
    best = np.argmax([hope(plan.expected_db) for plan in tried], 0)
    served, expected_db = map(np.array, zip(*tried))
    return tried[0], Plan(served[best, drops], expected_db[best, :, drops].swapaxes(0, 1))


def throughput(scheme: Scheme, cell: Cell, plan: Plan, codes: Codes) -> np.ndarray:
    """Each user's, [drops, users].

    From the users' reports and acknowledgements on one earlier slot, the transmitter takes a
    single margin for all drops, as an outer loop would.
    """
    served, expected = plan

    def choice(margin_db: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mcs = codes.options(expected - margin_db).argmax(0)
        return mcs, codes.bits[mcs] * served, np.take_along_axis(expected, mcs[None], 0)[0]

    mcs, qam, hoped = choice(0)
    earlier = scheme.slot(cell, qam, ideal=False)
    reported, acknowledged = reported_db(earlier, qam), codes.decoded(mcs, served, earlier).sum()
    bias = min(
        MARGINS_DB, key=lambda x: abs(codes.goodput(mcs, reported - x)[served].sum() - acknowledged)
    )
    surprise = reported - bias - hoped
    mcs, qam, _ = max(
        map(choice, MARGINS_DB), key=lambda x: codes.goodput(x[0], x[2] + surprise)[served].sum()
    )
    return codes.decoded(mcs, served, scheme.slot(cell, qam, ideal=False))
