"""How often importance sampling's 95% intervals cover the BER, with adaptation and stop rule."""

import math

import numpy as np

import vp_sionna as vp
from experiments.common.references import deep_rows
from experiments.common.study import Study, main

# The stop rule of each reference row. None leaves out the deepest floors, which are slow.
REL_ERRORS = [0.1, 0.25, None, None, 0.1, 0.1]
OTHERS = {
    "`fse` 3x3, 16-QAM, 42 dB": ("fse", 42, {"num_users": 3, "num_bits_per_symbol": 4}),
    "`fse:reduction=lll` 4x4, 16-QAM, 36 dB": ("fse:reduction=lll", 36, {"num_bits_per_symbol": 4}),
}


def line(study: Study, name: str, snr_db: float, reference: tuple = (), **options: float) -> list:
    """The pooled runs know the BER ten times better than each, and than most references."""
    runs = [
        study.sweep("weighted", name, snr_db, sampling="importance", seed=seed, **options)
        for seed in range(study.size(100, 2))
    ]
    rows: list[vp.Row] = [run.rows[0] for run in runs]
    (pooled,) = runs[0].merge(*runs[1:]).rows

    def covering(ber: float) -> int:
        return sum(row.ber_low <= ber <= row.ber_high for row in rows)

    cells = [options["rel_error"], f"{int(np.median([row.vectors for row in rows])):,}"]
    cells += [f"{pooled.ber:.2e}", covering(pooled.ber), "-", "-"]
    if reference:
        ber, error = reference
        score = (pooled.ber - ber) / math.hypot(error, (pooled.ber_high - pooled.ber_low) / 3.92)
        cells[-2:] = f"{ber:.2e} ({score:+.1f})", covering(ber)
    print(name, snr_db, *cells, flush=True)
    return cells


def run(study: Study) -> None:
    table = []
    for (name, snr_db, *known), rel_error in zip(deep_rows(), study.size(REL_ERRORS, [0.1])):
        if rel_error:
            cells = line(study, name, snr_db, tuple(known), rel_error=rel_error)
            table.append([f"`{name}` 4x4, {snr_db:g} dB", *cells])
    for case, (name, snr_db, link) in study.size(OTHERS, {}).items():
        table.append([case, *line(study, name, snr_db, rel_error=0.1, **link)])
    header = ["case", "rel_error", "median vectors", "pooled BER", "covered"]
    study.table("weighted_coverage", [*header, "reference (z)", "covered"], table)


if __name__ == "__main__":
    main(run)
