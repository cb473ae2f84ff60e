"""The sphere encoder with and without reduction, beside fpylll. fpylll is in the test extra."""

import functools
import warnings

import numpy as np
import tensorflow as tf
from fpylll import CVP, LLL, IntegerMatrix

import vp_sionna as vp
from experiments.common.inputs import random_link
from experiments.common.study import Study, main
from experiments.common.timing import compiled, race, seconds

# Regularisation keeps the lattice well shaped, and zero forcing does not.
CASES = {"MMSE, QPSK": (0.01, 2), "zero forcing, 16-QAM": (0.0, 4)}


def fpylll_seconds(s: np.ndarray, h: np.ndarray, no: float, tau: float) -> float:
    """Per vector, for reduction and search alone, on one core."""
    total = 0.0
    for data, channel in zip(s, h.astype(complex)):
        real = np.block([[channel.real, -channel.imag], [channel.imag, channel.real]])
        lower = np.linalg.inv(
            np.linalg.cholesky(real @ real.T + len(data) * no * np.eye(len(real)))
        )
        basis = IntegerMatrix.from_matrix(np.rint(2**20 * tau * lower.T).astype(int).tolist())
        target = np.rint(-(2**20) * lower @ np.r_[data.real, data.imag]).astype(int).tolist()
        total += seconds(functools.partial(LLL.reduction, basis))
        total += seconds(functools.partial(CVP.closest_vector, basis, target))
    return total / len(s)


def run(study: Study) -> None:
    users, count, mode = study.size((8, 2000, "xla"), (1, 4, "graph"))
    searches = {"ordering=sorted": {"ordering": "sorted"}, "reduction=lll": {"reduction": "lll"}}
    h, table = random_link(count, users)[1], []
    for case, (no, bits) in list(CASES.items())[: study.size(None, 1)]:
        s = vp.QAMMapper(bits)(np.random.default_rng(0).integers(2, size=(count, users * bits)))
        s = tf.cast(s, h.dtype)
        layers = [vp.SpherePrecoder(num_bits_per_symbol=bits, **x) for x in searches.values()]
        rivals = {
            n: compiled(functools.partial(x, no=no), s, h, mode) for n, x in enumerate(layers)
        }
        plain, reduced = race(rivals, 5).values()
        theirs = 1e9 * fpylll_seconds(s.numpy()[:200], h.numpy()[:200], no, layers[0].tau)
        times = (f"{time / 1000:.0f}" for time in (plain, reduced, theirs))
        table.append([f"{users}x{users}, {case}: µs per vector", *times, f"{plain / reduced:.1f}x"])

    options = {"num_users": study.size(6, 1), "num_bits_per_symbol": 4, "rel_error": 0}
    names = [f"se:{search},regularization=0" for search in searches]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        rows = study.sweep("exact_search", names, 30, max_vectors=100_000, **options).rows
    case = f"6x6, zero forcing, 16-QAM: truncated of {rows[0].vectors:,}"
    table.append([case, *(row.truncated_vectors for row in rows), "", ""])
    header = [
        "",
        *(f"`se:{search}`" for search in searches),
        "fpylll, one core",
        "reduction's gain",
    ]
    study.table("exact_search", header, table)


if __name__ == "__main__":
    main(run)
