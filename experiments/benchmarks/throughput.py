"""Precoder throughput through the public layers, against plain_tensorflow.py."""

import functools
from collections.abc import Callable

import tensorflow as tf
from sionna.phy.mimo import rzf_precoder

import vp_sionna as vp
from experiments.benchmarks import plain_tensorflow
from experiments.common.inputs import random_link
from experiments.common.study import Study, main
from experiments.common.timing import compiled, hardware, on_gpu, race

NO = 0.01
MODES = ("xla", "graph")
BATCH_SIZES = {4: (18_000, 6000), 8: (6000, 2000), 16: (2000, 720)}


def contenders(users: int) -> dict[str, Callable]:
    baseline = functools.partial(plain_tensorflow.precode, alpha=users * NO)
    layers = {"FSE": vp.FSEPrecoder(), "QRDM-E": vp.QRDMPrecoder()}
    found = {
        "baseline FSE": functools.partial(baseline, num_candidates=3, num_full_levels=2),
        "baseline QRDM-E": functools.partial(baseline, num_candidates=9, num_full_levels=None),
    }
    if users <= 8:
        layers["THP"] = vp.THPPrecoder()
        layers["FSE, sorted"] = vp.FSEPrecoder(ordering="sorted")
        layers["sphere encoder"] = vp.SpherePrecoder()
        layers["sphere encoder, sorted"] = vp.SpherePrecoder(ordering="sorted")
        found["Sionna's rzf_precoder"] = functools.partial(rzf_precoder, alpha=users * NO)
    return found | {name: functools.partial(layer, no=NO) for name, layer in layers.items()}


def run(study: Study) -> None:
    study.table("hardware", ["device", "TensorFlow"], [[hardware(), tf.__version__]])
    table = []
    for users, batch_sizes in study.size(BATCH_SIZES, {2: (16,)}).items():
        batch_sizes = [size * (16 if on_gpu() else 1) for size in batch_sizes]
        best = {}
        for name, function in contenders(users).items():
            is_main = name.endswith(("FSE", "QRDM-E"))
            modes = MODES if is_main or "rzf" in name else MODES[:1]
            for mode in study.size(modes, ["graph"]):
                # Compiling is slow, so under XLA only the baseline gets to try every batch size.
                tries_all = name.startswith("baseline") or (is_main and mode == "graph")
                sizes = batch_sizes if tries_all else [batch_sizes[len(batch_sizes) // 2]]
                trials = {n: compiled(function, *random_link(n, users), mode) for n in sizes}
                times = race(trials, study.size(2, 1))
                best[name, mode] = trials[min(times, key=times.get)]
        times = race(best, study.size(7, 1))

        def fastest(name: str, times: dict = times) -> float:
            return min(time for (who, _), time in times.items() if who == name)

        link = f"{users}x{users}"
        for (name, mode), time in times.items():
            setting = [link, name, mode, best[name, mode].num_vectors, f"{time / 1000:.2f}"]
            compiling = f"{best[name, mode].compile_seconds:.1f}"
            ratio = ""
            if name in ("FSE", "QRDM-E"):
                ratio = f"**{fastest(f'baseline {name}') / time:.1f}x**"
            if ratio or time == fastest(name):
                table.append([*setting, ratio, f"{time / fastest('FSE'):.2f}", compiling])
    header = ["link", "precoder", "mode", "batch", "µs per vector", "speed-up", "time over FSE's"]
    study.table("throughput", [*header, "compile, s"], table)


if __name__ == "__main__":
    main(run)
