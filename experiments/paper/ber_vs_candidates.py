"""The paper's figure of BER against T, at 4x4 and 20 dB."""

from experiments.common.study import Study, main


def run(study: Study) -> None:
    counts = study.size("3:2:13", "1,3")
    curves = {
        "FSE-p1": f"fse:T={counts},p=1",
        "FSE-p2": f"fse:T={counts},p=2",
        "QRDM-E (M = T)": f"qrdm:T={counts}",
    }
    # All curves get the same draws, so their differences are sharper than their intervals.
    results = study.sweep(
        "ber_vs_candidates", curves, 20, regularization=2, rel_error=0, max_vectors=2_000_000
    )
    study.figure("ber_vs_candidates", results.plot(x="T"))


if __name__ == "__main__":
    main(run)
