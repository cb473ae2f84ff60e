"""What the modulo demapper and the residual interference are worth with 5G LDPC, at 4x4."""

from study import Study, main, with_interval

import numpy as np

import vp_sionna as vp
from readings import crossing, gap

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
    ebno_db = study.size(np.arange(-2, 1.6, 0.5), [0])
    results = study.sweep(
        "coded_link", models, ebno_db=ebno_db, rel_error=0.15, max_vectors=600_000
    )
    study.figure("coded_link", results.plot(metric="bler"))
    where = {"target": 1e-2, "metric": "bler", "axis": "snr_db"}
    curves = {name: results.curve(name) for name in models}
    table = [
        [
            name,
            with_interval(crossing(curve, **where)),
            f"{gap(curve, curves['modulo demapper'], **where)[0]:+.2f}",
        ]
        for name, curve in curves.items()
    ]
    study.table("coded_link", ["receiver", "SNR at BLER 1e-2, dB", "loss, dB"], table)


if __name__ == "__main__":
    main(run)
