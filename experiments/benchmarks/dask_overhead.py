"""What Dask costs: against the in-process sweep, and per task at the scheduler and the client."""

import functools
import time

import distributed
import numpy as np

import vp_sionna as vp
from experiments.common.study import Study, main
from experiments.common.timing import seconds
from vp_sionna.sweeping.pools.local_cluster import local_cluster
from vp_sionna.sweeping.schedule import Point, task_seconds


def share_of_a_core(num_workers: int, per_task: float, row: vp.Row, per_batch: float) -> float:
    """Longer tasks hold more batches, whose adding up costs the client as much as ever."""
    point = Point(row, 0, 0, 1)
    batch = {
        "draws": 1000,
        "vectors": 1000,
        "bits": 8000,
        "expected_errors": 9,
        "expected_errors_sq": 0.1,
    }
    adding = (
        seconds(lambda: [point.set_counts(point.counts.plus(batch)) for _ in range(5000)]) / 5000
    )
    return num_workers * (per_task / task_seconds(2 * num_workers) + adding / per_batch)


def run(study: Study) -> None:
    options = {"rel_error": 0, "progress": False, "mode": study.size(None, "graph")}
    sweep = functools.partial(vp.sweep, "fse", range(0, 25, 2), **options)
    vectors = study.size(2_000_000, 100)
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        for where in None, client:
            row = sweep(max_vectors=study.size(1_100_000, 1), client=where).rows[0]
        local, remote, directing, tasks = [], [], [], []
        for _ in range(study.size(3, 1)):
            local.append(seconds(functools.partial(sweep, max_vectors=vectors)))
            # The scheduler lives in this process, so this CPU time is its and the client's.
            before, started = cluster.scheduler.n_tasks, time.process_time()
            remote.append(seconds(functools.partial(sweep, max_vectors=vectors, client=client)))
            directing.append(time.process_time() - started)
            tasks.append(cluster.scheduler.n_tasks - before)
        started = time.process_time()
        time.sleep(idle := study.size(5, 0.1))
        idle_share = (time.process_time() - started) / idle
    per_task = np.median((np.array(directing) - idle_share * np.array(remote)) / tasks)
    per_batch = 2 * np.median(remote) * row.batch_size / (13 * vectors)
    table = [
        ["in-process", f"{np.median(local):.1f} s"],
        ["two workers on the same cores", f"{np.median(remote):.1f} s"],
        ["ratio", f"{np.median(np.divide(remote, local)):.2f}"],
        ["CPU time of scheduler and client per task", f"{1000 * per_task:.1f} ms"],
        [
            "share of one core that 100 such workers would take",
            f"{share_of_a_core(100, per_task, row, per_batch):.0%}",
        ],
    ]
    study.table("dask_overhead", [f"13 points of {vectors:,} vectors", "measured"], table)


if __name__ == "__main__":
    main(run)
