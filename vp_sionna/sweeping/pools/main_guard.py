"""A local worker imports the user's script as it starts, and must not run its sweep again."""

import multiprocessing
import os

WORKER_MARK = "VP_SIONNA_LOCAL_WORKER"
START_FAILED = (
    "a worker ended as it started. Each worker imports your script, so the script must be a file "
    'that calls vp.sweep only under the line: if __name__ == "__main__":. If it does, see the '
    "worker's own error above"
)


def end_worker_in_unguarded_script() -> None:
    """Exit quietly if this is a worker that is still importing. Its parent then says why."""
    is_spawned = multiprocessing.current_process().name != "MainProcess"
    is_importing = is_spawned and multiprocessing.parent_process() is None
    if is_importing and WORKER_MARK in os.environ:
        raise SystemExit(1)
