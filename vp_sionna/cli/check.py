"""`vp-sionna check`: does this device and compiler compute what float64 on the CPU does?"""

import platform
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

import vp_sionna as vp
from vp_sionna.environment import computing_versions, installed_sionnas, mixed_install
from vp_sionna.spec import checks
from vp_sionna.spec.names import Spec
from vp_sionna.sweeping.pools import default_device

_SNR_DB = 15
# Rounding decides near ties either way, in about one vector of 10^4.
_LEAST_SHARE_OF_SAME_T = 0.995
_LARGEST_ERROR = 1e-3
_TIMED_CALLS = 5


class _Finding(NamedTuple):
    same_t: float
    error: float
    """The largest relative error in sqrt(gamma) x, among the vectors with the same t."""
    ber_ratio: float
    vectors_per_second: float

    @property
    def agrees(self) -> bool:
        is_close = self.error < _LARGEST_ERROR and abs(self.ber_ratio - 1) < 10 * _LARGEST_ERROR
        return is_close and self.same_t >= _LEAST_SHARE_OF_SAME_T


def check(names: list[str], users: int, vectors: int, device: str | None, mode: str) -> bool:
    """Print a report in Markdown, and return whether all is well."""
    specs = {name: Spec.parse(name) for name in names}
    checks.link_size(users, users)
    checks.integer("--vectors", vectors, 1000, 10**6)
    for spec in specs.values():
        spec.check_link(users, 1)
    device = _chosen(device)
    print(*_environment(device), sep="\n")
    print(f"- test: {vectors} vectors at {users}x{users} and {_SNR_DB} dB, {mode} mode\n")
    print("| precoder | same t | error of x | sweep's BER ratio | vectors/s | verdict |")
    print("| --- " * 6 + "|")
    is_well = mixed_install() is None
    for name, spec in specs.items():
        try:
            found = _compare(spec, users, vectors, device, mode)
        except tf.errors.OpError as error:
            cells = f"- | - | - | - | FAILS: {' '.join(error.message.split())[:300]}"
            is_well = False
        else:
            cells = "{:.2%} | {:.1e} | {:.4f} | {:.3g}".format(*found)
            cells += " | ok" if found.agrees else " | DIFFERS"
            is_well &= found.agrees
        print(f"| {name} | {cells} |", flush=True)
    advice = "Do not publish from this set-up: try --mode graph or the CPU, and report the above."
    print("\nAll agree with float64 on the CPU." if is_well else f"\n{advice}")
    return is_well


def _chosen(device: str | None) -> str:
    """TensorFlow would move work from a missing device to the CPU without a word."""
    present = [found.name.rpartition("device:")[2] for found in tf.config.list_logical_devices()]
    name = (device or default_device()).strip("/").upper()
    return checks.choice("--device", name if ":" in name else f"{name}:0", present)


def _environment(device: str) -> Iterator[str]:
    versions = computing_versions() | {"numpy": np.__version__} | installed_sionnas()
    yield "- versions: " + ", ".join(f"{name} {version}" for name, version in versions.items())
    yield f"- system: {platform.platform()}"
    if "GPU" in device:
        gpu = tf.config.get_visible_devices("GPU")[int(device.partition(":")[2])]
        cuda = tf.sysconfig.get_build_info().get("cuda_version")
        device += f", {tf.config.experimental.get_device_details(gpu)}, built for CUDA {cuda}"
    yield f"- device: {device}"
    if fault := mixed_install():
        yield f"- fault: {fault}"


def _compare(spec: Spec, users: int, vectors: int, device: str, mode: str) -> _Finding:
    tested = spec.build({"precision": "single"})
    exact = Spec(spec.name, {**spec.options, "precision": "double"}).build({})
    rng, no = np.random.default_rng(0), 10 ** (-_SNR_DB / 10)
    bits = np.broadcast_to(tested.num_bits_per_symbol, users).sum()
    s = vp.QAMMapper(tested.num_bits_per_symbol)(rng.integers(2, size=(vectors, bits)))
    h = tf.constant(rng.normal(size=(vectors, users, users, 2)) @ [1, 1j] / 2**0.5, tf.complex64)
    sweep: dict[str, Any] = {"num_users": users, "rel_error": 0, "progress": False}
    sweep |= {"max_vectors": vectors, "batch_size": vectors}

    def outputs(layer: Any, s: tf.Tensor, h: tf.Tensor) -> tuple[tf.Tensor, ...]:
        sent = layer.precode(s, h, no)
        return sent.perturbation, sent.x, tf.reshape(sent.gamma, [vectors, -1])[:, :1]

    with tf.device("/CPU:0"):
        true_t, true_x, true_gamma = map(np.asarray, outputs(exact, s, h))
        true_ber = vp.sweep(exact, _SNR_DB, mode="graph", **sweep).rows[0].ber
    with tf.device(device):
        traced = tf.function(lambda s, h: outputs(tested, s, h), jit_compile=mode == "xla")
        s, h = tf.identity(s), tf.identity(h)
        t, x, gamma = map(np.asarray, traced(s, h))
        started = time.perf_counter()
        for _ in range(_TIMED_CALLS):
            traced(s, h)[2].numpy()
        rate = _TIMED_CALLS * vectors / (time.perf_counter() - started)
        ber = vp.sweep(tested, _SNR_DB, mode=mode, **sweep).rows[0].ber
    is_same = (t == true_t).all(1)
    errors = np.linalg.norm(x * np.sqrt(gamma / true_gamma) - true_x, axis=1)
    errors /= np.linalg.norm(true_x, axis=1)
    error = errors[is_same | np.isnan(errors)].max(initial=0)
    return _Finding(is_same.mean(), error, ber / true_ber, rate)
