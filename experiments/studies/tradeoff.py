"""The SNR that each search needs for a BER of 1e-4, over the nodes that it visits."""

import numpy as np
import tensorflow as tf

from experiments.common.inputs import random_link
from experiments.common.readings import needed
from experiments.common.study import Study, main, panels
from vp_sionna.spec.names import Spec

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
CALLS, VECTORS_PER_CALL = 100, 10_000


def most_nodes(name: str, users: int, snr_db: float) -> int:
    """The nodes of the hardest among a million vectors, each on its own channel."""
    if name.startswith("se"):
        name += ",max_nodes=100000000"  # No search may be cut short.
    precoder, no = Spec.parse(name).build({}), 10 ** (-snr_db / 10)
    links = (random_link(VECTORS_PER_CALL, users, seed=seed) for seed in range(CALLS))
    count = tf.function(lambda s, h: precoder.precode(s, h, no).num_nodes, jit_compile=True)
    return int(max(np.max(count(s, h)) for s, h in links))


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
        header += [f"{users}x{users}: SNR for BER 10⁻⁴", "mean nodes", "most nodes"]
        if study.quick:  # Its few draws reach no target.
            results.select(snr_db=17).plot(ax=ax, x="mean_nodes")
            continue
        results.plot(ax=ax, x="mean_nodes", ber=1e-4)
        ax.set_title(f"{users}x{users}, QPSK")
        for name, line in table.items():
            snr_db, curve = needed(results, name)[0], results.curve(name)
            nodes = np.interp(snr_db, curve["snr_db"], curve["mean_nodes"])
            line += [f"{snr_db:.1f} dB", f"{nodes:.0f}", f"{most_nodes(name, users, snr_db):,}"]
    study.figure("tradeoff", figure)
    study.table("headline", header, table.values())


if __name__ == "__main__":
    main(run)
