"""What the modulo demapper and the residual interference are worth with 5G LDPC, at 4x4."""

import numpy as np

import vp_sionna as vp
from experiments.common.readings import down_to, needed
from experiments.common.study import Study, main, with_interval

RECEIVERS = {
    "modulo demapper": {},
    "modulo demapper, no_eff without interference": {"residual_interference": False},
    "Sionna's demapper": {"demapper": "plain"},
    "Sionna's demapper, no_eff without interference": {
        "demapper": "plain",
        "residual_interference": False,
    },
}


def run(study: Study) -> None:
    precoder = vp.FSEPrecoder(ordering="sorted")
    models = {
        name: vp.CodedDownlinkModel(precoder, k=240, n=480, **options)
        for name, options in list(RECEIVERS.items())[:: study.size(1, 2)]
    }
    ebno_db = study.size(np.arange(-2, 3.1, 0.5), [-5])
    results = study.sweep(
        "coded_link", models, ebno_db=ebno_db, rel_error=0.15, max_vectors=400_000
    )
    study.figure("coded_link", down_to(results, 1e-3, "bler").plot(metric="bler", x="snr_db"))
    table = [
        [
            name,
            *(with_interval(needed(results, name, bler=bler)) for bler in (0.1, 0.01)),
        ]
        for name in models
    ]
    study.table("coded_link", ["receiver", "SNR at BLER 0.1, dB", "at BLER 0.01"], table)


if __name__ == "__main__":
    main(run)
