"""Where perturbation beats linear precoding in a coded link, by the rate and by 5G LDPC."""

import numpy as np

import vp_sionna as vp
from experiments.common.readings import gap, needed
from experiments.common.study import Study, main, with_interval

BITS, BLOCK_LENGTH = 2, 16
CODE_RATES = 1 / 4, 1 / 2, 3 / 4, 7 / 8
CODE_LENGTH = 3200


def run(study: Study) -> None:
    precoders = {
        "MMSE": vp.MMSEPrecoder(),
        "FSE-p2, sorted": vp.FSEPrecoder(ordering="sorted", normalization="block"),
    }
    options = {"block_length": BLOCK_LENGTH, "rel_error": 0, "max_vectors": 400_000}
    rates = study.sweep("rate", precoders, range(-6, 19), rate=True, **options)
    figure = rates.plot(metric="rate")
    figure.axes[0].set(title="4x4, QPSK")
    study.figure("rate", figure)

    table = []
    for code_rate in study.size(CODE_RATES, CODE_RATES[:1]):
        limits = [needed(rates, name, rate=BITS * code_rate)[0] for name in precoders]
        length, rows = study.size(CODE_LENGTH, 128), []
        for limit, (name, precoder) in zip(limits, precoders.items()):
            model = vp.CodedDownlinkModel(
                precoder, k=round(length * code_rate), n=length, block_length=BLOCK_LENGTH
            )
            snr_db = study.size(round(limit, 1) + np.arange(0.4, 2.3, 0.3), 0)
            options = {"rel_error": 0.25, "max_vectors": 50 * length // BITS, "batch_size": 25}
            rows += study.sweep("rate_ldpc", {name: model}, snr_db, **options).rows
        coded = vp.Results(rows)
        table.append(
            [
                f"{BITS * code_rate:.2f}",
                *(with_interval([limit], ".1f") for limit in limits),
                with_interval(gap(rates, *precoders, rate=BITS * code_rate)[:1], "+.1f"),
                *(with_interval(needed(coded, name, bler=0.5)[:1], ".1f") for name in precoders),
                with_interval(gap(coded, *precoders, bler=0.5), "+.1f"),
            ]
        )
    header = ["bits per user", "MMSE by rate", "FSE", "FSE's gain", "MMSE with LDPC", "FSE"]
    study.table("rate", [*header, "FSE's gain"], table)


if __name__ == "__main__":
    main(run)
