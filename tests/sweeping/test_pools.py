import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from vp_sionna.sweeping import pools


@pytest.mark.parametrize(
    ("devices", "do_meet"),
    [(["GPU:0", "GPU:0"], False), (["GPU:0", "GPU:1"], True), (["CPU:0", "CPU:0"], True)],
)
def test_two_tasks_never_run_on_one_gpu_at_once(devices, do_meet):
    """A worker with several threads, or two sweeps, would run them so."""
    both_running = threading.Barrier(2, timeout=60 if do_meet else 0.3)

    class Meeting:
        def sample(self, *_):
            try:
                return both_running.wait() >= 0
            except threading.BrokenBarrierError:
                return False

    def run(device):
        return pools.run_task([Meeting()], device, pools.Task(0, 0, 1, [], None)).sums

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(run, devices)) == [do_meet, do_meet]
