"""What each setting loses against the optimum."""

import math

from experiments.common.readings import gap, needed
from experiments.common.study import Study, main, with_interval

OPTIMUM = "se:reduction=lll"
WIDE_BEAM = "qrdm:T=5,M=256,ordering=sorted"  # Stands in where the exact search takes too long.
CLOSE_DB = 0.7  # A setting that is further behind is not followed to lower BERs.
SETTINGS = [
    "thp:ordering=sorted",
    "fse",
    "fse:ordering=sorted",
    "fse:reduction=lll",
    "qrdm:T=5,M=16,ordering=sorted",
    "qrdm:T=3,M=4,reduction=lll",
    "qrdm:T=3,M=8,reduction=lll",
]
# By users: the budget of a point, and for each BER the SNRs around it.
SIZES = {
    4: (2_000_000, {1e-4: [17.5, 18.5, 19.5], 1e-6: [21.5, 22.5], 1e-8: [25.5, 26.5]}),
    8: (200_000, {1e-4: [15.5, 16.5, 17.5], 1e-6: [18.2, 19.2], 1e-8: [20.2, 20.5, 21.5]}),
    16: (7200, {1e-4: [14.6, 15.4, 16.2, 17]}),
}


def losses(study: Study, names: list[str], users: int) -> dict[str, list[str]]:
    """Each setting's gap at 1e-4 and, where measured, the largest of all its gaps."""
    budget, depths = SIZES[users]
    (first, snr_db), *deeper = depths.items()
    options = {"num_users": study.size(users, 1), "max_vectors": budget, "rel_error": 0.03}
    # On the shared draws of plain sampling, gaps are far sharper than their intervals.
    shallow = {**options, "rel_error": 0, "max_vectors": min(budget, 8_000_000 // users**2)}
    curves = {name: name for name in names} | {
        OPTIMUM: f"{OPTIMUM},max_nodes=1000000" if users < 16 else WIDE_BEAM
    }
    results = study.sweep(f"which_{users}", curves, snr_db, **shallow)
    print(f"{users}x{users}: the optimum needs {needed(results, OPTIMUM)[0]:.2f} dB")
    gaps = {name: [gap(results, name, OPTIMUM, ber=first)] for name in names}
    cells = {name: [with_interval(own[0][:1], "z.2f")] for name, own in gaps.items()}
    beyond = {}  # The least gap of a curve that has not reached a BER at the last SNR.
    for ber, snr_db in deeper:
        close = [name for name in names if all(own[0] < CLOSE_DB for own in gaps[name])]
        results = study.sweep(
            f"which_{users}_{ber}", [OPTIMUM, *close], snr_db, sampling="importance", **options
        )
        print(f"{users}x{users}: the optimum needs {needed(results, OPTIMUM, ber=ber)[0]:.2f} dB")
        for name in close:
            gaps[name].append(gap(results, name, OPTIMUM, ber=ber))
            if results.curve(name)["ber"][-1] > ber:
                beyond[name] = snr_db[-1] - needed(results, OPTIMUM, ber=ber)[0]
    for name in names if deeper else []:
        print(name, *(f"{x[0]:.3f} ({x[1]:.2f} to {x[2]:.2f})" for x in gaps[name]))
        measured = [own for own in gaps[name] if not math.isnan(own[0])]
        worst = max((own[0] for own in measured), default=math.nan)
        highest = max((own[2] for own in measured), default=math.nan)
        if len(measured) < len(depths):
            cells[name].append(f"{max(worst, beyond.get(name, 0)):z.2f} or more")
        elif math.isfinite(highest):
            cells[name].append(f"{worst:z.2f} (at most {highest:z.2f})")
        else:
            cells[name].append(f"{worst:z.2f} (may be more)")
    return cells


def run(study: Study) -> None:
    names = study.size(SETTINGS, SETTINGS[:1])
    header, table = ["setting"], {name: [f"`{name}`"] for name in names}
    for users, (_, depths) in list(SIZES.items())[: study.size(None, 1)]:
        header.append(f"{users}x{users}, at 1e-4")
        if len(depths) > 1:
            header.append("worst, down to 1e-8")
        for name, cells in losses(study, names, users).items():
            table[name] += cells
    study.table("which_precoder", header, table.values())


if __name__ == "__main__":
    main(run)
