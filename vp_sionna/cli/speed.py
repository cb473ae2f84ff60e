"""How fast this device sweeps, for the end of `vp-sionna check`."""

import time
from collections.abc import Sequence

import tensorflow as tf

import vp_sionna as vp
from vp_sionna.backend.graphs import shared_graphs

_TOP_SNR_DB, _FIRST_CURVE_VECTORS = 20, 1_000_000
_FIRST_TRIAL_VECTORS, _LEAST_TRIAL_SECONDS = 20_000, 1.0


def report_speed(name: str, users: int, device: str, modes: Sequence[str]) -> None:
    """Print the time to a first curve, and the rate of a long point in each of `modes`."""
    print(f"\nSpeed of a sweep of {name} at {users}x{users}, with its draws and scoring:\n")
    shared_graphs.clear()
    with tf.device(device):
        started = time.perf_counter()
        vp.sweep(
            name,
            range(0, _TOP_SNR_DB + 1, 2),
            num_users=users,
            max_vectors=_FIRST_CURVE_VECTORS,
            mode=modes[0] if len(modes) == 1 else None,
            progress=False,
        )
        seconds = time.perf_counter() - started
        print(f"- first curve, 0:2:{_TOP_SNR_DB} dB: {seconds:.1f} s", flush=True)
        for mode in modes:
            shared_graphs.clear()
            first, rate = _long_point(name, users, mode)
            print(f"- {mode} mode: {first:.1f} s to start, then {rate:.3g} vectors/s", flush=True)


def _long_point(name: str, users: int, mode: str) -> tuple[float, float]:
    """Return the seconds to a first result, and the vectors per second from then on."""

    def seconds_for(vectors: int) -> float:
        started = time.perf_counter()
        vp.sweep(
            name,
            _TOP_SNR_DB,
            num_users=users,
            rel_error=0,
            max_vectors=vectors,
            mode=mode,
            progress=False,
        )
        return time.perf_counter() - started

    first, vectors = seconds_for(1), _FIRST_TRIAL_VECTORS
    while (seconds := seconds_for(vectors)) < _LEAST_TRIAL_SECONDS:
        vectors *= 4
    return first, vectors / seconds
