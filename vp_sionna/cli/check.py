"""`vp-sionna check`: does this device and compiler compute what float64 on the CPU does?"""

import contextlib
import dataclasses
import functools
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

import vp_sionna as vp
from vp_sionna import gpu_faults, gpu_setup
from vp_sionna.backend.graphs import shared_graphs
from vp_sionna.cli.speed import report_speed
from vp_sionna.environment import computing_versions, installed_sionnas, mixed_install
from vp_sionna.layers.ofdm.layout import GridLayout
from vp_sionna.sampling import SamplePoint, Snr
from vp_sionna.sampling.curve import Curve
from vp_sionna.sampling.devices import CPU, GPU, device_kind
from vp_sionna.sampling.importance.sampler import ImportanceSampler
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.sampling.sizing import Sizing
from vp_sionna.spec import checks
from vp_sionna.spec.link import Link
from vp_sionna.spec.measures import MEASURES
from vp_sionna.spec.names import Spec
from vp_sionna.sweeping.pools import default_device

_SNR_DB, _BER = 15, ("ber",)
# Rounding decides near ties either way, in about one vector of 10^4.
_LEAST_SHARE_OF_SAME_T = 0.995
_LARGEST_ERROR, _LARGEST_DEVIATION = 1e-3, 1e-2
_LARGEST_RANDOM_DEVIATION = 0.06  # Over six standard errors, where the draws are not the same.
_TIMED_CALLS = 5
_MODES = {"graph": "Uncompiled, as a short sweep runs", "xla": "Compiled, as a long sweep runs"}
_LEGEND = f"""
Each row compares single precision on this device with float64 on the CPU.
- same t: the share of vectors with the same perturbation, at least {_LEAST_SHARE_OF_SAME_T:.1%}.
- error of x: the largest relative error of those vectors, below {_LARGEST_ERROR:g}.
- deviation: the relative difference of a sweep's sums or of a layer's outputs. It must be below
  {_LARGEST_DEVIATION:g}, or somewhat more where the two sides draw or break ties differently.
- vectors/s: the speed of the layer alone."""
Sampler = TypeVar("Sampler", bound=PrecoderSampler)


@dataclasses.dataclass(frozen=True)
class _Side:
    """Where and how something is computed."""

    device: str
    mode: str
    precision: str

    def compiled(self, function: Callable) -> Callable:
        return tf.function(function, jit_compile=self.mode == "xla")

    def sampler(
        self, kind: type[Sampler], spec: Spec, link: Link, measures: Iterable[str]
    ) -> Sampler:
        precoder = self.build(spec, link.num_bits_per_symbol)
        link = dataclasses.replace(link, num_bits_per_symbol=precoder.num_bits_per_symbol)
        device = CPU if self is _REFERENCE else device_kind(self.device)
        return kind([Curve.of(precoder, link)], link, tuple(measures), 1, device)

    def build(self, spec: Spec, bits: int | tuple[int, ...] = 2) -> vp.Precoder:
        own = spec.options | {"precision": self.precision}
        return Spec(spec.name, own).build({"num_bits_per_symbol": bits})

    def point(self, snr_db: float = _SNR_DB) -> SamplePoint:
        return SamplePoint(0, Snr(snr_db, None), self.precision, is_compiled=self.mode == "xla")


_REFERENCE = _Side("CPU:0", "graph", "double")


@contextlib.contextmanager
def _saying_once_why_a_gpu_is_unused() -> Iterator[None]:
    """The report's head says that, so the sweeps within it need not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the sweep runs on the CPU")
        yield


@_saying_once_why_a_gpu_is_unused()
@gpu_faults.naming_cuda_faults()
@gpu_setup.avoiding_plugin_gpu()
def check(names: list[str], users: int, vectors: int, device: str | None, mode: str | None) -> bool:
    """Print a report in Markdown, and return whether all is well."""
    specs = {name: Spec.parse(name) for name in names}
    link = Link(users, users)
    checks.integer("--vectors", vectors, 1000, 10**6)
    for spec in specs.values():
        spec.check_link(users, 1)
    device, modes = _chosen(device), [mode] if mode else list(_MODES)
    shared_graphs.clear()
    print(*_environment(device), sep="\n")
    print(f"- test: {vectors} vectors at {users}x{users} and {_SNR_DB} dB")
    print(_LEGEND)
    paths, faults = _paths(link, vectors), []
    for mode in modes:
        print(f"\n{_MODES[mode]} ({mode} mode):")
        tested = _Side(device, mode, "single")
        precoders = {
            name: partial(_compare_precoder, spec, link, vectors, tested)
            for name, spec in specs.items()
        }
        header = ["precoder", "same t", "error of x", "sweep's deviation", "vectors/s"]
        faults += [(mode, fault) for fault in _table(header, precoders)]
        others = {name: partial(_compare_path, *path, tested) for name, path in paths.items()}
        faults += [(mode, fault) for fault in _table(["path", "deviation"], others)]
    if faults or mixed_install():
        print(f"\nDo not publish from this set-up: {_advice(faults, modes)}.")
        return False
    print("\nAll agree with float64 on the CPU.")
    report_speed("fse" if "fse" in names else names[0], users, device, modes)
    return True


def _table(header: list[str], comparisons: Mapping[str, Callable]) -> list[str]:
    """Print a row for each comparison, which gives its cells and whether it agrees.

    Returns what went wrong in each row that is not "ok".
    """
    print(f"\n| {' | '.join(header)} | verdict |\n" + "| --- " * (len(header) + 1) + "|")
    faults = []
    for name, compare in comparisons.items():
        try:
            cells, agrees = compare()
            verdict = "ok" if agrees else "DIFFERS"
        except (tf.errors.OpError, OSError) as error:
            cells, verdict = " | ".join("-" * (len(header) - 1)), f"FAILS: {error}"
        print(f"| {name} | {cells} | {' '.join(verdict.split())[:300]} |", flush=True)
        if verdict != "ok":
            faults.append(verdict)
    return faults


def _advice(faults: list[tuple[str, str]], modes: list[str]) -> str:
    """Return what to do about `faults`, each of which is a mode and its verdict."""
    for _, verdict in faults:
        if cause := gpu_faults.why_cuda_failed(verdict):
            return cause
    if not faults:
        return "repair Sionna's install, as the line on its fault says"
    sound = [mode for mode in modes if mode not in {faulty for faulty, _ in faults}]
    if sound == ["graph"]:
        return "sweep with --mode graph or on another device, and report the above"
    return "sweep on another device, and report the above"


def _chosen(device: str | None) -> str:
    """TensorFlow would move work from a missing device to the CPU without a word."""
    present = [found.name.rpartition("device:")[2] for found in tf.config.list_logical_devices()]
    if gpu_setup.has_plugin_gpu():
        present = [name for name in present if "GPU" not in name]
    name = (device or default_device()).strip("/").upper()
    return checks.choice("--device", name if ":" in name else f"{name}:0", present)


def _environment(device: str) -> Iterator[str]:
    versions = computing_versions() | {"numpy": np.__version__} | installed_sionnas()
    yield "- versions: " + ", ".join(f"{name} {version}" for name, version in versions.items())
    yield f"- system: {platform.platform()}"
    if "GPU" in device:
        gpu = tf.config.get_visible_devices("GPU")[int(device.partition(":")[2])]
        device += f", {tf.config.experimental.get_device_details(gpu)}"
        if cuda := tf.sysconfig.get_build_info().get("cuda_version"):
            device += f", built for CUDA {cuda}"
    yield f"- device: {device}"
    if cause := gpu_setup.why_gpu_is_unused():
        yield f"- no GPU: {cause}"
    if fault := mixed_install():
        yield f"- fault: {fault}"


def _compare_precoder(spec: Spec, link: Link, vectors: int, tested: _Side) -> tuple[str, bool]:
    """Compare a precoder as a layer and in a sweep. Return the cells, and whether they agree."""
    rng, users = np.random.default_rng(0), link.num_users
    bits = spec.values({})["num_bits_per_symbol"]
    s = vp.QAMMapper(bits)(rng.integers(2, size=(vectors, np.broadcast_to(bits, users).sum())))
    h = _normal(rng, vectors, users, users)

    def outputs(layer: vp.Precoder, s: tf.Tensor, h: tf.Tensor) -> tuple[tf.Tensor, ...]:
        sent = layer.precode(s, h, 10 ** (-_SNR_DB / 10))
        return sent.perturbation, sent.x, tf.reshape(sent.gamma, [vectors, -1])[:, :1]

    with tf.device(_REFERENCE.device):
        true_t, true_x, true_gamma = map(np.asarray, outputs(_REFERENCE.build(spec), s, h))
    with tf.device(tested.device):  # XLA needs a layer's variables on its own device.
        traced = tested.compiled(partial(outputs, tested.build(spec)))
        s, h = tf.identity(s), tf.identity(h)
        t, x, gamma = map(np.asarray, traced(s, h))
        started = time.perf_counter()
        for _ in range(_TIMED_CALLS):
            traced(s, h)[2].numpy()
        rate = _TIMED_CALLS * vectors / (time.perf_counter() - started)
    is_same = (t == true_t).all(1)
    errors = np.linalg.norm(x * np.sqrt(gamma / true_gamma) - true_x, axis=1)
    errors /= np.linalg.norm(true_x, axis=1)
    error = errors[is_same | np.isnan(errors)].max(initial=0)
    sums, tolerance = partial(_sums, spec, link, vectors, _BER), _LARGEST_DEVIATION
    if spec.name != "se" and spec.values({})["reduction"] != "none":
        # Sums of symbols tie exactly in a reduced basis, and rounding picks another fair path.
        with tf.device(_REFERENCE.device):
            sampler = _REFERENCE.sampler(PrecoderSampler, spec, link, _BER)
            first = sampler.sample(0, vectors, [_REFERENCE.point()], Sizing(vectors))
        tolerance += 5 * np.sqrt(first["expected_errors_sq"].sum()) / first["expected_errors"].sum()
    deviation, agrees = _compare_path(sums, tolerance, tested)
    agrees &= error < _LARGEST_ERROR and is_same.mean() >= _LEAST_SHARE_OF_SAME_T
    return f"{is_same.mean():.2%} | {error:.1e} | {deviation} | {rate:.3g}", agrees


def _compare_path(path: Callable, tolerance: float, tested: _Side) -> tuple[str, bool]:
    """Return the relative deviation of its values. Of many, a hundredth may come from near ties."""
    values = []
    for side in _REFERENCE, tested:
        with tf.device(side.device):
            values.append(np.ravel(path(side)))
    deviations = abs(values[1] - values[0]) / (abs(values[0]) + 1e-30)
    deviation = np.quantile(deviations, 0.99, method="higher")
    return f"{deviation:.1e}", bool(deviation < tolerance)


def _paths(link: Link, vectors: int) -> dict[str, tuple[Callable, float]]:
    """Return what else a run can meet, each with its tolerance. The precoders are checked apart."""
    thp, size = Spec.parse("thp"), link.num_users
    allocation = "balanced" if size > 1 else "equal_snr"
    unequal = Spec.parse(f"thp:normalization=block,receiver=shaped,power_allocation={allocation}")
    fading = Link(
        size, size, 4, 8, 20, k_factor_db=3, correlation=0.5, path_loss_db=tuple(range(size))
    )
    stored = vp.ChannelSet(_normal(np.random.default_rng(0), 9, size + 2, size).numpy())
    small = Link(min(size, 4), zeta_db=40)
    weighted = partial(_weighted_sums, vectors, {})
    paths: dict[str, Callable] = {
        "all measures, shaped, on Rician fading with CSI error": partial(
            _sums, unequal, fading, max(vectors // 4, 1), MEASURES
        ),
        "stored channels": partial(_sums, thp, Link(size, channels=stored), vectors, _BER),
        "a spatial_corr of your own": partial(
            _sums, thp, Link(size, spatial_corr=tf.math.conj), vectors, _BER
        ),
        "many users": partial(
            _sums, Spec.parse("fse:ordering=sorted"), Link(9), vectors // 4, _BER
        ),
        "long blocks": partial(_sums, thp, Link(2, 2, 10, 2**14), 1, _BER),
        "importance sampling": partial(weighted, "thp", small, 30, None),
        "importance sampling, reduced": partial(weighted, "se:reduction=lll", small, 25, None),
        "double precision": partial(weighted, "zf", Link(small.num_users), 70, "double"),
        "mapper, receiver and demapper": partial(_flat_llrs, vectors),
        "OFDM layers": _ofdm_llrs,
    }
    random: dict[str, Callable] = {"FlatChannel and CSIError": _noise_powers}
    if (
        any(version.startswith("1.") for version in installed_sionnas().values())
        and not mixed_install()
    ):
        random["DownlinkModel"] = _model_errors
    tolerances = dict.fromkeys(paths, _LARGEST_DEVIATION)
    tolerances |= dict.fromkeys(random, _LARGEST_RANDOM_DEVIATION)
    # The reference is then computed once for both modes.
    return {name: (functools.cache(x), tolerances[name]) for name, x in (paths | random).items()}


def _sums(
    spec: Spec, link: Link, draws: int, measures: Iterable[str], side: _Side
) -> list[np.ndarray]:
    sampler = side.sampler(PrecoderSampler, spec, link, measures)
    return _small_and_large(sampler, side.point(), draws, measures)


def _weighted_sums(
    draws: int,
    proposals: dict,
    name: str,
    link: Link,
    snr_db: float,
    precision: str | None,
    side: _Side,
) -> list[np.ndarray]:
    """Both sides draw from the proposal that the first has found."""
    side = dataclasses.replace(side, precision=precision or side.precision)
    sampler = side.sampler(ImportanceSampler, Spec.parse(name), link, _BER)
    point = side.point(snr_db)
    if name not in proposals:
        proposals[name] = sampler.adapt(point, draws).proposal
    return _small_and_large(sampler, point._replace(proposal=proposals[name]), draws, _BER)


def _small_and_large(
    sampler: PrecoderSampler, point: SamplePoint, size: int, measures: Iterable[str]
) -> list[np.ndarray]:
    """Return the sums of a sweep's first batch, and of one that ends its largest sub-batch."""
    sizing = sampler.sizing(point, size, may_end_early=True)
    starts = 0, (4 * GPU.most_batches - 1) * size
    batches = [sampler.sample(start, start + size, [point], sizing) for start in starts]
    names = [MEASURES[name].sum for name in measures]
    return [np.where(sums["invalid_vectors"], np.nan, sums[x]) for sums in batches for x in names]


def _flat_llrs(count: int, side: _Side) -> np.ndarray:
    rng = np.random.default_rng(0)
    options: dict[str, Any] = {"num_bits_per_symbol": 6, "precision": side.precision}
    mapper, receiver = vp.QAMMapper(**options), vp.ModuloReceiver(**options)
    bits, noise = tf.constant(rng.integers(2, size=(count, 12))), _normal(rng, count, 2)

    def llrs(bits: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        s = mapper(bits)
        return vp.ModuloDemapper(**options)(*receiver(s + tf.cast(noise, s.dtype), 1.0, 0.1))

    return side.compiled(llrs)(bits, noise)


def _ofdm_llrs(side: _Side) -> np.ndarray:
    """Run two terminals with two antennas each, on a channel that changes in half the batch."""
    rng, pilots = np.random.default_rng(0), 2 * np.tile(np.eye(4), 4)[None]
    layout = GridLayout(
        7,
        16,
        4,
        [[0, 1]],
        [*range(16, 112)],
        [*range(16)],
        [pilots.tolist(), (0 * pilots).tolist()],
    )
    thp = vp.THPPrecoder(
        normalization="block", power_allocation="equal_power", precision=side.precision
    )
    precoder, receiver = (
        vp.OFDMPrecoder(layout, None, thp),
        vp.OFDMModuloReceiver(layout, None, thp),
    )
    data = vp.QAMMapper()(rng.integers(2, size=(20, 1, 4, 192)))
    x = layout.place(tf.concat([data, tf.constant(pilots[None].repeat(20, 0), data.dtype)], -1))
    known = _normal(rng, 20, 2, 2, 1, 6, 1, 1).numpy().repeat(16, -1)
    h = np.concatenate([known[:10], known[10:] + 0.5 * known[10:, :, ::-1]])
    sent = side.compiled(lambda *x: precoder(*x, 0.01)[0])(x, tf.constant(known))
    y = (h * sent.numpy()[:, None, None]).sum((3, 4)) + 0.1 * _normal(rng, 20, 2, 2, 7, 16).numpy()
    return side.compiled(lambda y: vp.ModuloDemapper()(*receiver(y, 0.01)))(y)


def _noise_powers(side: _Side) -> list[float]:
    """Return the power of two calls and of their difference, which shows noise that repeats."""
    channel = vp.FlatChannel(seed=1, precision=side.precision)
    error = vp.CSIError(0, channel_power=1, seed=2, precision=side.precision)
    noises = side.compiled(lambda h: tf.stack([channel(h[:, 0], h, 1.0), error(h)[:, 0]]))
    first, second = (noises(tf.zeros([20_000, 2, 2], tf.complex64)) for _ in range(2))
    return np.mean(np.abs([first, second, first - second]) ** 2, (2, 3))


def _model_errors(side: _Side) -> float:
    model = vp.DownlinkModel(vp.THPPrecoder(), 2, 2, zeta_db=10, precision=side.precision)
    run: dict[str, Any] = {"rel_error": 0, "max_vectors": 100_000, "batch_size": 20_000}
    return vp.sweep(model, 5, mode=side.mode, progress=False, **run).rows[0].ber


def _normal(rng: np.random.Generator, *shape: int) -> tf.Tensor:
    return tf.constant(rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5, tf.complex64)
