"""The speed of a compiled 4x4 sweep with each model of imperfect CSI, against perfect CSI."""

import functools

import vp_sionna as vp
from experiments.common.study import Study, main
from experiments.common.timing import Compiled, on_gpu, race, seconds

LINKS = {
    "perfect CSI": {},
    "`csi_correlation=0.95`": {"csi_correlation": 0.95},
    "`feedback_bits=8`": {"feedback_bits": 8},
    "`feedback_bits=60`": {"feedback_bits": 60},
}


def run(study: Study) -> None:
    num_vectors = study.size(1_000_000 * (16 if on_gpu() else 1), 16)
    options = {"rel_error": 0, "max_vectors": num_vectors, "progress": False}
    options |= study.size({"mode": "xla"}, {"mode": "graph", "batch_size": 16})
    rivals = {}
    for name, link in LINKS.items():
        sweep = functools.partial(vp.sweep, "fse", 20, **options, **link)  # One point per draw.
        rivals[name] = Compiled(sweep, num_vectors, compile_seconds=seconds(sweep))
    times = race(rivals, study.size(3, 1))
    table = [
        [name, f"{1000 / time:.2f}", f"{times['perfect CSI'] / time:.2f}"]
        for name, time in times.items()
    ]
    study.table("csi_cost", ["link", "million vectors per second", "share of that speed"], table)


if __name__ == "__main__":
    main(run)
