"""Repeated eager calls, as in a notebook, against Sionna's eager RZF."""

import itertools

from sionna.phy.mimo import rzf_precoder

import vp_sionna as vp
from experiments.common.inputs import random_link
from experiments.common.study import Study, main
from experiments.common.timing import Compiled, race, seconds


def run(study: Study) -> None:
    count = study.size(1000, 4)
    s, h = random_link(count, study.size(4, 1))
    variances = (0.01 + 1e-6 * n for n in itertools.count())  # No two calls share a `no`.
    precoders = {
        "Sionna's `rzf_precoder`": lambda s, h, no: rzf_precoder(s, h, alpha=4 * no),
        "FSE": vp.FSEPrecoder(),
        "QRDM-E": vp.QRDMPrecoder(),
        "sphere encoder": vp.SpherePrecoder(),
    }
    rivals = {}
    for name, precoder in precoders.items():

        def call(precoder: object = precoder) -> object:
            return precoder(s, h, next(variances))

        rivals[name] = Compiled(call, count, seconds(call))
    times = race(rivals, study.size(20, 1))
    rzf = next(iter(times.values()))
    table = [
        [name, f"{rivals[name].compile_seconds:.2f}", f"{ns * count / 1e6:.1f}", f"{ns / rzf:.2f}"]
        for name, ns in times.items()
    ]
    study.table(
        "eager_calls", ["precoder", "first call, s", "later calls, ms", "over RZF's"], table
    )


if __name__ == "__main__":
    main(run)
