"""Table I: visited nodes, as the layers report them."""

import vp_sionna as vp
from experiments.common.inputs import random_link
from experiments.common.study import Study, main

PUBLISHED = {4: (576, 72, 66), 8: (1224, 144, 138)}


def run(study: Study) -> None:
    precoders = {
        "QRDM-E": vp.QRDMPrecoder(9),
        "FSE-p1 (T = 9)": vp.FSEPrecoder(9, 1),
        "FSE-p2": vp.FSEPrecoder(3, 2),
    }
    for users, counts in PUBLISHED.items():
        s, h = random_link(1, users)
        for (name, precoder), published in zip(precoders.items(), counts):
            nodes = int(precoder.precode(s, h, 0.01).num_nodes[0])
            study.claim(f"Table I, {users}x{users} nodes of {name}", published, [nodes], digits=0)


if __name__ == "__main__":
    main(run)
