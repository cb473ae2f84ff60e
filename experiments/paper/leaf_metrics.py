"""Table II: mean and standard deviation of FSE's leaf metrics."""

import numpy as np
from scipy import stats

import vp_sionna as vp
from experiments.common.inputs import random_link
from experiments.common.study import Study, main

PUBLISHED = {
    (4, 9, 1): (40.7, 40.4),
    (4, 3, 2): (16.7, 13.8),
    (8, 9, 1): (22.2, 15.2),
    (8, 3, 2): (10.7, 3.9),
}
NO = 0.01  # The paper gives neither the SNR nor the scale; see docs/paper.md.
SCALE = 2  # Symbols of +-1 on each axis have twice the unit energy.


def run(study: Study) -> None:
    num_groups, group_size = study.size((20, 5000), (2, 200))
    for (users, count, full), published in PUBLISHED.items():
        fse = vp.FSEPrecoder(count, full, regularization=2)
        links = (random_link(group_size, users, seed=seed) for seed in range(num_groups))
        metrics = SCALE * np.array([fse.precode(s, h, NO).leaf_metrics for s, h in links], float)
        for statistic, theirs in zip((np.mean, np.std), published):
            ours = statistic(metrics)
            spread = stats.sem(statistic(metrics, axis=(1, 2)))
            interval = stats.t.interval(0.95, num_groups - 1, ours, spread)
            name = f"Table II, {users}x{users} FSE-p{full} {statistic.__name__}"
            study.claim(name, theirs, [ours, *interval], digits=1, share=True)


if __name__ == "__main__":
    main(run)
