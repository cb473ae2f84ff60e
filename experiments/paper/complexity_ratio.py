"""The paper's figure of FSE's share of QRDM-E's nodes."""

import vp_sionna as vp
from experiments.common.study import Study, main, panels


def run(study: Study) -> None:
    figure, (ax,) = panels()
    levels = range(4, 21, 2)
    for count, marker in zip((3, 5, 7, 9), "osD^"):
        ratios = [vp.fse_nodes(k, count, 1) / vp.qrdm_nodes(k, count) for k in levels]
        ax.plot(levels, ratios, marker=marker, color="black", mfc="white", label=f"T = {count}")
    ax.set(xlabel="Real dimension K", ylabel="Nodes of FSE-p1 / nodes of QRDM-E", xticks=levels)
    ax.grid(color="0.85")
    ax.legend()
    study.figure("complexity_ratio", figure)

    for name, published, fse, qrdm in [
        ("FSE-p1, T = 7", 16, (7, 1), 7),
        ("FSE-p1, T = 9", 12.5, (9, 1), 9),
        ("FSE-p2", 11.46, (3, 2), 9),
    ]:
        share = 100 * vp.fse_nodes(8, *fse) / vp.qrdm_nodes(8, qrdm)
        study.claim(f"4x4 nodes of {name}, % of QRDM-E's", published, [share])


if __name__ == "__main__":
    main(run)
