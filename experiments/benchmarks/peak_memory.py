"""The peak memory of sweeps that fill every thread with its largest sub-batch."""

import os
import resource
import warnings
from typing import Any
from unittest import mock

import vp_sionna as vp
from experiments.common.processes import in_new_process
from experiments.common.study import Study, main
from vp_sionna.sampling.devices import device_kind
from vp_sionna.sweeping import run as sweeping
from vp_sionna.sweeping.point import Point
from vp_sionna.sweeping.pools import Task

SHAPED = "fse:normalization=block,receiver=shaped"
LONGEST = 2**14
# (precoder, users, antennas, block length, further settings)
CASES = [
    ("fse", 4, 4, 1, {}),
    ("qrdm", 4, 4, 1, {}),
    ("qrdm", 4, 4, 1, {"precision": "double"}),
    ("se", 4, 4, 1, {}),
    ("fse:mode=table", 8, 8, 1, {}),
    ("qrdm:T=3,M=8,reduction=lll", 8, 8, 1, {}),
    ("fse:ordering=sorted", 16, 16, 1, {}),
    ("mmse", 18, 18, 1, {}),
    ("zf", 16, 64, 1, {"correlation": 0.5, "zeta_db": 20}),
    ("thp", 64, 256, 1, {}),
    ("thp", 8, 8, 1000, {}),
    ("fse:T=15,p=4", 4, 4, 1000, {}),
    ("thp", 8, 8, 1, {"measure": ["rate", "capacity", "users"], "num_bits_per_symbol": 6}),
    (SHAPED, 4, 4, 64, {"rate": True, "num_bits_per_symbol": 10}),
    (SHAPED, 64, 256, LONGEST, {"rate": True, "precision": "double"}),
    ("fse", 8, 8, 1, {"sampling": "importance"}),
    ("se:reduction=lll", 4, 4, 1, {"sampling": "importance"}),
]


def resident_gibibytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def peak(form: str, **options: Any) -> tuple[int, float]:
    """The vectors in a sub-batch, and the peak in GiB above that of an idle TensorFlow."""
    os.environ["VP_SIONNA_FORM"] = form
    warnings.simplefilter("ignore")
    threads, sizes = device_kind("").most_threads, []
    if options["block_length"] == LONGEST:  # Such draws take turns, and each takes minutes.
        threads = 1

    def fill_each_thread(points: list[Point], pool: Any, report: Any) -> None:
        """Stands in for the schedule, whose tasks would hold whole batches and take longer."""
        (point,) = points
        size = point.sizing.most_batches * point.sizing.width
        sizes.append(size * point.vectors_per_draw)
        task = Task(point.sampler, 0, size, [point.for_sampler], point.sizing)
        for future in [pool.submit(task) for _ in range(threads)]:
            future.result()

    vp.sweep("zf", 0, num_users=1, max_vectors=1, progress=False)
    idle = resident_gibibytes()
    with mock.patch.object(sweeping, "run_points", fill_each_thread):
        vp.sweep(snr_db=20, rel_error=0, mode="graph", progress=False, **options)
    return sizes[0], resident_gibibytes() - idle


def run(study: Study) -> None:
    table = []
    for name, users, antennas, length, others in study.size(CASES, [("zf", 1, 1, 1, {})]):
        link = {"num_users": users, "num_antennas": antennas, "block_length": length, **others}
        settings = ", ".join(f"{key}={value}" for key, value in others.items())
        row = [f"`{name}`", f"{users}x{antennas}", length, settings.replace("'", "")]
        for form in "gpu", "cpu":
            vectors, gibibytes = in_new_process(peak, form, precoders=name, **link)
            row += [f"{vectors:,}", f"{gibibytes:.1f}"]
        table.append(row)
        print(row, flush=True)
    header = ["precoder", "link", "block", "other settings"]
    header += ["GPU form: vectors", "GiB", "CPU form: vectors", "GiB"]
    study.table("peak_memory", header, table)


if __name__ == "__main__":
    main(run)
