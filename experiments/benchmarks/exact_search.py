"""The sphere encoder with and without reduction, beside fpylll. fpylll is in the test extra."""

import functools

import numpy as np
from fpylll import CVP, LLL, IntegerMatrix

import vp_sionna as vp
from experiments.common.inputs import random_link
from experiments.common.study import Study, main
from experiments.common.timing import compiled, race, seconds

NO = 0.01


def fpylll_seconds(s: np.ndarray, h: np.ndarray) -> float:
    """Per vector, for reduction and search alone, on one core."""
    tau, total = vp.SpherePrecoder().tau, 0.0
    for data, channel in zip(s, h):
        real = np.block([[channel.real, -channel.imag], [channel.imag, channel.real]])
        lower = np.linalg.inv(
            np.linalg.cholesky(real @ real.T + len(data) * NO * np.eye(len(real)))
        )
        basis = IntegerMatrix.from_matrix(np.rint(2**20 * tau * lower.T).astype(int).tolist())
        target = np.rint(-(2**20) * lower @ np.r_[data.real, data.imag]).astype(int).tolist()
        total += seconds(functools.partial(LLL.reduction, basis))
        total += seconds(functools.partial(CVP.closest_vector, basis, target))
    return total / len(s)


def run(study: Study) -> None:
    users, mode = study.size((8, "xla"), (1, "graph"))
    link = random_link(study.size(2000, 4), users)
    layers = {
        "`se:ordering=sorted`": vp.SpherePrecoder(ordering="sorted"),
        "`se:reduction=lll`": vp.SpherePrecoder(reduction="lll"),
    }
    times = race(
        {n: compiled(functools.partial(x, no=NO), *link, mode) for n, x in layers.items()}, 5
    )
    times["fpylll, one core"] = 1e9 * fpylll_seconds(*(x.numpy()[:200] for x in link))

    truncated = dict.fromkeys(times, "-")
    name = "se:reduction=lll,regularization=0"
    options = {"num_users": study.size(6, 1), "num_bits_per_symbol": 4, "rel_error": 0}
    (row,) = study.sweep("exact_search", name, 30, max_vectors=100_000, **options).rows
    truncated["`se:reduction=lll`"] = f"{row.truncated_vectors} of {row.vectors:,}"
    table = [[name, f"{time / 1000:.1f}", truncated[name]] for name, time in times.items()]
    header = ["search", "µs per vector at 8x8, 20 dB", "truncated at 6x6, zero forcing, 16-QAM"]
    study.table("exact_search", header, table)


if __name__ == "__main__":
    main(run)
