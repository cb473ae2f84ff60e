"""The paper's bound on the precoding-matrix error, beside the simulated error, at 4x4."""

import numpy as np

import vp_sionna as vp
from experiments.common.inputs import random_link
from experiments.common.study import Study, main, panels


def run(study: Study) -> None:
    h = random_link(study.size(100_000, 200), users=4)[1].numpy().astype(complex)
    zetas, medians, rows = range(10, 51, 5), [], []
    for zeta_db in zetas:
        known = vp.CSIError(zeta_db, seed=1)(h).numpy()
        error = np.sum(np.abs(np.linalg.inv(h) - np.linalg.inv(known)) ** 2, axis=(1, 2))
        bound = vp.csi_error_bound(h, known - h).numpy()
        # Medians, because the inverse of a square Rayleigh matrix has no finite mean power.
        medians.append([np.median(error), np.median(bound)])
        if zeta_db in (10, 25, 40):
            rows.append(
                [zeta_db, *(f"{m:.3g}" for m in medians[-1]), f"{np.mean(error > bound):.2%}"]
            )
    study.table(
        "csi_bound", ["ζ, dB", "median error", "median bound", "channels above their bound"], rows
    )

    figure, (ax,) = panels()
    for values, style, label in zip(np.transpose(medians), ("o-", "s--"), ("simulated", "bound")):
        ax.semilogy(zetas, values, style, color="black", mfc="white", label=label)
    ax.set(xlabel="ζ (dB)", ylabel="Median power of the precoding-matrix error")
    ax.grid(color="0.85")
    ax.legend()
    study.figure("csi_bound", figure)


if __name__ == "__main__":
    main(run)
