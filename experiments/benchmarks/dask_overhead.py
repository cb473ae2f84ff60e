"""What Dask costs: against the in-process sweep, and per task at the scheduler and the client."""

import functools
import time

import distributed
import numpy as np

import vp_sionna as vp
from experiments.common.study import Study, main
from experiments.common.timing import seconds
from vp_sionna.sweeping.dask_pool import local_cluster
from vp_sionna.sweeping.schedule import TASK_SECONDS


def run(study: Study) -> None:
    options = {"rel_error": 0, "progress": False, "mode": study.size(None, "graph")}
    sweep = functools.partial(vp.sweep, "fse", range(0, 25, 2), **options)
    vectors = study.size(2_000_000, 100)
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        for where in None, client:
            sweep(max_vectors=study.size(100_000, 1), client=where)
        local, remote, directing, tasks = [], [], [], []
        for _ in range(study.size(3, 1)):
            local.append(seconds(functools.partial(sweep, max_vectors=vectors)))
            # The scheduler lives in this process, so this CPU time is its and the client's.
            before, started = cluster.scheduler.n_tasks, time.process_time()
            remote.append(seconds(functools.partial(sweep, max_vectors=vectors, client=client)))
            directing.append(time.process_time() - started)
            tasks.append(cluster.scheduler.n_tasks - before)
    per_task = np.median(np.divide(directing, tasks))
    table = [
        ["in-process", f"{np.median(local):.1f} s"],
        ["two workers on the same cores", f"{np.median(remote):.1f} s"],
        ["tasks", f"{np.median(tasks):.0f}"],
        ["CPU time of scheduler and client per task", f"{1000 * per_task:.1f} ms"],
        [f"workers that this feeds with {TASK_SECONDS} s tasks", f"{TASK_SECONDS / per_task:.0f}"],
    ]
    study.table("dask_overhead", [f"13 points of {vectors:,} vectors", "measured"], table)


if __name__ == "__main__":
    main(run)
