"""The paper's figure of BER against T, at 4x4 and 20 dB."""

from experiments.common.study import Study, main, panels


def run(study: Study) -> None:
    counts = study.size((3, 5, 7, 9, 11, 13), (3,))
    families = {"FSE-p1": "fse:T={},p=1", "FSE-p2": "fse:T={},p=2", "QRDM-E (M = T)": "qrdm:T={}"}
    names = [spec.format(count) for spec in families.values() for count in counts]
    # All curves get the same draws, so their differences are sharper than their intervals.
    results = study.sweep(
        "ber_vs_candidates", names, 20, regularization=2, rel_error=0, max_vectors=2_000_000
    )
    figure, (ax,) = panels()
    for (family, spec), style in zip(families.items(), ("o-", "s--", "D-.")):
        rows = [
            row for count in counts for row in results.rows if row.precoder == spec.format(count)
        ]
        spread = [[row.ber - row.ber_low for row in rows], [row.ber_high - row.ber for row in rows]]
        bers = [row.ber for row in rows]
        ax.errorbar(counts, bers, spread, fmt=style, color="black", mfc="white", label=family)
    ax.set(xlabel="Candidates T", ylabel="Bit error rate", yscale="log", xticks=counts)
    ax.grid(which="both", color="0.9")
    ax.legend()
    study.figure("ber_vs_candidates", figure)


if __name__ == "__main__":
    main(run)
