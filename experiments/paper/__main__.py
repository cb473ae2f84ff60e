"""Every result of the paper, and the table that compares ours with the published numbers."""

from experiments.common.study import Study, main
from experiments.paper import (
    ber_curves,
    ber_vs_candidates,
    complexity_ratio,
    csi_bound,
    error_floors,
    imperfect_csi,
    leaf_metrics,
    node_counts,
    p1_vs_p2,
    perturbation_picture,
    reference_check,
)


def compare(study: Study) -> None:
    study.table(
        "paper", ["quantity", "published", "ours (95% interval)", "difference"], study.claims
    )
    study.claims.clear()


if __name__ == "__main__":
    main(
        perturbation_picture.run,
        ber_curves.run,
        p1_vs_p2.run,
        imperfect_csi.run,
        ber_vs_candidates.run,
        csi_bound.run,
        complexity_ratio.run,
        node_counts.run,
        leaf_metrics.run,
        compare,
        error_floors.run,
        reference_check.run,
    )
