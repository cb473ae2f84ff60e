"""Runs one job of `whole_job.py`, and prints the seconds of its phases as JSON.

Imports are part of what is timed, so they stand inside the functions.
"""

import collections
import json
import sys
import time
from collections.abc import Callable
from typing import Any

SEARCHES = {"thp": (3, 0), "fse:T=3,p=2": (3, 2), "qrdm:T=9,M=9": (9, None)}
# The baseline's best mode is graph mode, and it is fastest in large batches.
LARGE_BATCH = 40_000

seconds: dict[str, float] = collections.defaultdict(float)


def timed(
    name: str, function: Callable, clock: Callable[[], float] = time.perf_counter
) -> Callable:
    def call(*arguments: Any, **named: Any) -> Any:
        started = clock()
        result = function(*arguments, **named)
        seconds[name] += clock() - started
        return result

    return call


def command(flags: list[str]) -> None:
    started = time.perf_counter()
    import wrapt

    from vp_sionna.cli.main import main

    def instrument(run: Any) -> None:
        from vp_sionna.backend import graphs

        seconds["import"] = time.perf_counter() - started
        graphs._trace = timed("tracing", graphs._trace, time.thread_time)
        run.run_sweep = timed("sweeps", run.run_sweep)
        run.LocalPool.submit = counting(run.LocalPool.submit)

    def counting(submit: Callable) -> Callable:
        def call(pool: Any, task: Any) -> Any:
            draws = sum(sub_batch.size for sub_batch in task.sizing.cut(task.start, task.stop))
            seconds["vectors"] += draws * len(task.points)
            return submit(pool, task)

        return call

    wrapt.register_post_import_hook(instrument, "vp_sionna.sweeping.run")
    main(["sweep", *flags])
    seconds["whole"] = time.perf_counter() - started
    first, vectors = seconds.pop("sweeps"), seconds["vectors"]
    main(["sweep", *flags])
    seconds["computing"], seconds["vectors"] = seconds.pop("sweeps"), vectors
    seconds["compiling"] = max(first - seconds["computing"] - seconds["tracing"], 0)
    seconds["rest"] = seconds["whole"] - seconds["import"] - first


def baseline(results_file: str) -> None:
    """It is given the vectors that our sweep kept, although counting errors would need more."""
    started = time.perf_counter()
    import tensorflow as tf

    import vp_sionna as vp
    from experiments.benchmarks.baseline_link import baseline_link

    seconds["import"] = time.perf_counter() - started
    links: dict[tuple, Callable] = {}

    def count_errors(link: Callable, snr_db: float) -> float:
        bits, decided = link(tf.constant(0), tf.constant(snr_db))
        return float(tf.reduce_sum(abs(bits - decided)))

    for row in vp.Results.load(results_file).rows:
        if row.precoder not in SEARCHES:  # The baseline has no linear precoder.
            continue
        large, rest = divmod(row.vectors, LARGE_BATCH)
        for size in [LARGE_BATCH] * large + [row.batch_size] * (rest // row.batch_size):
            key = size, SEARCHES[row.precoder]
            if key not in links:
                link = baseline_link(row.users, size, "graph", key[1])
                inputs = tf.TensorSpec([], tf.int32), tf.TensorSpec([])
                links[key] = timed("tracing", link.get_concrete_function)(*inputs)
                timed("compiling", count_errors)(links[key], row.snr_db)
            else:
                timed("computing", count_errors)(links[key], row.snr_db)
    seconds["whole"] = time.perf_counter() - started


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    if job == "command":
        command(arguments)
    else:
        baseline(*arguments)
    print(json.dumps(dict.fromkeys(["compiling", "computing"], 0.0) | seconds))
