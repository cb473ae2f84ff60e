"""The SNR that each search needs for a BER of 1e-4, over the nodes that it visits."""

import numpy as np

from experiments.common.readings import needed
from experiments.common.study import Study, main, panels

CURVES = [
    "round:reduction=lll",
    "thp",
    "fse:T=3,p=1,2,3",
    "thp:ordering=sorted",
    "fse:T=3,p=1,2,3,ordering=sorted",
    "qrdm:T=9,M=2,4,9",
    "qrdm:T=3,M=1,2,4,8,reduction=lll",
    "se:ordering=sorted",
]
HEADLINE = {
    "thp": "THP",
    "fse:T=3,p=2": "FSE",
    "thp:ordering=sorted": "THP, sorted",
    "fse:T=3,p=2,ordering=sorted": "FSE, sorted",
    "qrdm:T=3,M=8,reduction=lll": "QRDM-E after lattice reduction",
    "se:ordering=sorted": "sphere encoder",
}
SNRS_DB = {4: range(17, 27), 8: range(15, 23)}


def run(study: Study) -> None:
    figure, axes = panels(2)
    header = ["precoder", "`--precoder`"]
    table = {name: [title, f"`{name}`"] for name, title in HEADLINE.items()}
    for ax, users in zip(axes, study.size(SNRS_DB, [4])):
        results = study.sweep(
            f"tradeoff_{users}",
            study.size(CURVES, ["thp"]),
            SNRS_DB[users],
            num_users=users,
            measure="nodes",
            rel_error=0.05,
            max_vectors=10_000_000 // users**2,
        )
        header += [f"{users}x{users}: SNR for BER 10⁻⁴", "nodes"]
        if study.quick:  # Its few draws reach no target.
            results.select(snr_db=17).plot(ax=ax, x="mean_nodes")
            continue
        results.plot(ax=ax, x="mean_nodes", ber=1e-4)
        ax.set_title(f"{users}x{users}, QPSK")
        for name, line in table.items():
            snr_db, curve = needed(results, name)[0], results.curve(name)
            nodes = np.interp(snr_db, curve["snr_db"], curve["mean_nodes"])
            line += [f"{snr_db:.1f} dB", f"{nodes:.0f}"]
    study.figure("tradeoff", figure)
    study.table("headline", header, table.values())


if __name__ == "__main__":
    main(run)
