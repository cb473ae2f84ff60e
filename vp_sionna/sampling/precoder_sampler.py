"""Samples precoders on a shared link: draw once, factorise once per SNR, then search and score."""

import contextlib
import functools
import math
import threading

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import GraphCache, shared_graphs
from vp_sionna.channels.fading import has_users_code, user_powers
from vp_sionna.channels.randomness import OWN_FADING, OWN_PRECODER
from vp_sionna.channels.validation import link_sources
from vp_sionna.layers.inputs import check_memory
from vp_sionna.layers.precoder import Precoder
from vp_sionna.precoding.options import Options
from vp_sionna.results.replay import Replay
from vp_sionna.sampling import SamplePoint, Snr, costs, platforms
from vp_sionna.sampling.curve import Curve, is_chaotic, trial_draws
from vp_sionna.sampling.devices import Device
from vp_sionna.sampling.draws import Draws, draw, has_shared_graphs
from vp_sionna.sampling.long_run import LongRun
from vp_sionna.sampling.sampler import REPLAY_SEED, Sampler
from vp_sionna.sampling.scoring import Transmission, score, sum_capacity
from vp_sionna.sampling.sending import Factored, Unfactored
from vp_sionna.sampling.sizing import Sizing, SubBatch
from vp_sionna.sampling.steps import Steps
from vp_sionna.sampling.sums import counted_draws
from vp_sionna.spec.link import Link
from vp_sionna.spec.measures import SUMS
from vp_sionna.spec.names import is_incomparable
from vp_sionna.user_code.seeding import BUILT_IN, Sources, Unseeded, seeded, worst_of

# With 16 batches, a GPU needs about as long for FSE's work as the host does for its launches.
_GROWTH, _LAUNCHES_PER_BATCH = 16, 1500
# Errors are plentiful at the first, and searches differ most at the last. They hold for unit power.
_REPLAY_SNRS_DB = 5.0, 15.0, 25.0
_REPLAY_VECTORS = 2500  # At each SNR, unless that is more than a quarter of a batch.
_whole_memory = threading.Lock()


class PrecoderSampler(Sampler):
    """Its curves see the same draws."""

    def __init__(
        self, curves: list[Curve], link: Link, measures: tuple[str, ...], seed: int, device: Device
    ) -> None:
        super().__init__()
        for curve in curves:  # This refuses a search that is too wide for a single draw.
            values = curve.search.values_per_vector(link.num_users)
            check_memory(values, (link.block_length,), (), link.num_users, link.num_antennas)
        self._curves, self._link, self._measures = curves, link, measures
        self._seed, self._device = seed, device
        self._with_llrs = any(costs.needs_llrs(curve.precoder, measures) for curve in curves)
        self._own_graphs = GraphCache()
        self._long_run = LongRun(curves, link, measures, self._with_llrs, seed, device)

    def __reduce__(self) -> tuple:
        curves = [(curve.precoder, curve.definition) for curve in self._curves]
        settings = self._link, self._measures, self._seed, self._device
        return _unpack, (type(self), curves, self._replays, *settings)

    def sizing(self, point: SamplePoint, batch_size: int, may_end_early: bool) -> Sizing:
        """Return the largest sub-batches of `point` that suit the device and fit its memory."""
        if self._is_random(point.curve):
            # Users' code is seeded for a whole sub-batch, which must not depend on where it stops.
            sizing = Sizing(batch_size, has_one_shape=True)
        else:
            least, most = self._batches_at_once(self._curves[point.curve])
            sizing = Sizing(batch_size, most, least_batches=least if may_end_early else None)
        sizing = sizing.within(self._device.sub_batch_bytes // self._bytes_per_draw(point))
        return sizing.for_compiled_code() if point.is_compiled else sizing

    def break_even_draws(self, curve: int, sizing: Sizing) -> float:
        """Return the draws of a curve from which on compiling it saves more time than it takes."""
        if self._curves[curve].sources.draws:  # Its counts would depend on when it is compiled.
            return math.inf
        device, precoder = self._device, self._curves[curve].precoder
        size = sizing.most_batches * sizing.width
        host = costs.host_work(precoder, self._link, self._measures)
        working = size * costs.work_per_draw(precoder, self._link, self._measures)
        saved = max(working * device.work_seconds, host.launches * device.launch_seconds)
        saved += host.waits * device.wait_seconds
        return size * device.compile_seconds * costs.program_size(precoder, self._link) / saved

    def is_chaotic(self, curve: int) -> bool:
        return is_chaotic(self._curves[curve].precoder) or self.unseeded(curve) is not None

    def draws_as_released(self, curve: int) -> bool:
        return not self._is_random(curve)

    def _is_random(self, curve: int) -> bool:
        return self._curves[curve].sources.draws or self._link_sources.draws

    def unseeded(self, curve: int) -> Unseeded | None:
        return worst_of(self._curves[curve].sources.unseeded, self._link_sources.unseeded)

    @functools.cached_property
    def _link_sources(self) -> Sources:
        return link_sources(self._link)

    @functools.cached_property
    def _replayer(self) -> "PrecoderSampler":
        """Its gamma shows another t even where that causes no error."""
        measures = tuple(dict.fromkeys([*self._measures, "mean_gamma"]))
        replayer = PrecoderSampler(self._curves, self._link, measures, REPLAY_SEED, self._device)
        replayer._link_sources = self._link_sources
        return replayer

    def _replay(self, curve: int, saved: Replay | None) -> Replay:
        if saved is None and curve in self._replays:  # It has just been checked.
            return self._replays[curve]
        link, own = self._link, self._curves[curve]
        precision = own.precoder.precision or "single"
        has_own_kernels = has_users_code(link) or not (own.key is not None or own.calls_python)
        platform = "" if self.unseeded(curve) else platforms.digest(has_own_kernels, precision)

        size = min(_REPLAY_VECTORS // link.block_length, costs.default_batch(link) // 4)
        if saved is not None:
            size = int(saved.sums["draws"]) // len(_REPLAY_SNRS_DB)
        run = functools.partial(self._replayed_sums, curve, precision, max(size, 1))
        if saved is None and own.key is not None and has_shared_graphs(link):
            # A script that sweeps a built-in precoder again and again records its replay once.
            sums = shared_graphs.remembered((own.key, link, self._measures, platform), run)
        else:
            sums = run()
        return Replay(sums, platform, self.is_chaotic(curve))

    def _replayed_sums(self, curve: int, precision: str, size: int) -> dict[str, float]:
        """Return the sums over `size` draws at each of the replay's SNRs."""
        gain_db = 10 * math.log10(user_powers(self._link).mean() or 1)
        sums = dict.fromkeys(SUMS, 0.0)
        for number, snr_db in enumerate(_REPLAY_SNRS_DB):
            point = SamplePoint(curve, Snr(snr_db - gain_db, None), precision)
            fitting = self._device.sub_batch_bytes // self._bytes_per_draw(point)
            if self._curves[curve].key is None:  # Its batches may be small to save memory.
                fitting = min(fitting, trial_draws(self._link))
            sizing = Sizing(size, has_one_shape=True).within(fitting)
            added = self._replayer.total(number * size, (number + 1) * size, point, sizing)
            sums = {name: sums[name] + added[name] for name in SUMS}
        return sums

    def _batches_at_once(self, curve: Curve) -> tuple[int, int]:
        """Return the batches in a point's first sub-batch and in its largest.

        While the host's launches set the pace, more draws cost nothing. So a curve with many
        launches starts with a large sub-batch.
        """
        if curve.calls_python:  # A NumPy search gains nothing from more.
            return 1, 1
        launches = costs.host_work(curve.precoder, self._link, self._measures).launches
        least = 2 ** int(math.log2(max(launches / _LAUNCHES_PER_BATCH, 1)))
        least = min(least, _GROWTH, self._device.most_batches)
        return least, min(_GROWTH * least, self._device.most_batches)

    def _bytes_per_draw(self, point: SamplePoint) -> int:
        precoder = self._curves[point.curve].precoder
        return costs.bytes_per_draw(precoder, self._link, self._measures, point.precision)

    def _memory_for(self, points: list[SamplePoint]) -> contextlib.AbstractContextManager:
        """A single draw that is larger than a thread's share of the memory is computed alone."""
        if max(map(self._bytes_per_draw, points)) > self._device.sub_batch_bytes:
            return _whole_memory
        return contextlib.nullcontext()

    def _sample_batches(
        self, start: int, stop: int, points: list[SamplePoint], sizing: Sizing
    ) -> np.ndarray:
        looped = [point for point in points if self._can_loop(point)]
        stepped = [point for point in points if point not in looped]
        sums = []
        with self._memory_for(points):
            if looped:
                sums.append(self._long_run.sample(start, stop, looped, sizing))
            if stepped:
                sums.append(super()._sample_batches(start, stop, stepped, sizing))
        order = [(looped + stepped).index(point) for point in points]
        return np.concatenate(sums, 1)[:, order]

    def _can_loop(self, point: SamplePoint) -> bool:
        """Return whether XLA takes the drawing and all other steps as one program."""
        curve = self._curves[point.curve]
        if curve.runs_as_written and self._with_llrs:  # Each tile would run it on its whole sample.
            return False
        runs_on_host = curve.calls_python or has_users_code(self._link)
        is_seeded_by_host = bool(curve.sources.states)
        return point.is_compiled and not (runs_on_host or is_seeded_by_host)

    def _sample_sub_batch(self, sub_batch: SubBatch, points: list[SamplePoint]) -> list[tf.Tensor]:
        steps, mask = self._steps(points[0]), counted_draws(sub_batch)
        with self._seeded(self._link_sources, sub_batch, OWN_FADING):
            draws = steps.draw(draw, self._link, points[0].precision, self._seed, sub_batch)
        sums: dict[SamplePoint, tf.Tensor] = {}
        for variance in dict.fromkeys(point.snr.no for point in points):
            members = [point for point in points if point.snr.no == variance]
            sums |= self._at_one_snr(steps, sub_batch, draws, mask, members)
        return [sums[point] for point in points]

    def _at_one_snr(
        self,
        steps: Steps,
        sub_batch: SubBatch,
        draws: Draws,
        mask: tf.Tensor,
        points: list[SamplePoint],
    ) -> dict[SamplePoint, tf.Tensor]:
        no = tf.constant(points[0].snr.no, tf.float64)
        received = draws.for_receivers(self._with_llrs)
        if "capacity" in self._measures:
            received = received._replace(capacity=steps.run(sum_capacity, (), draws.channel, no))
        groups: dict[Options | None, list[SamplePoint]] = {}
        for point in points:  # The points of a group share their factors.
            groups.setdefault(self._curves[point.curve].factor_options, []).append(point)

        sums = {}
        for members in groups.values():
            factored = steps.factorize(self._curves[members[0].curve], draws, no)
            for point in members:
                curve = self._curves[point.curve]
                sent = self._send(steps, curve, sub_batch, draws, factored)
                settings = self._link.qams, curve.precoder.modulo, self._measures
                sums[point] = steps.run(score, settings, received, sent, no, mask)
        return sums

    def _send(
        self,
        steps: Steps,
        curve: Curve,
        sub_batch: SubBatch,
        draws: Draws,
        source: Factored | Unfactored,
    ) -> Transmission:
        with self._seeded(curve.sources, sub_batch, OWN_PRECODER):
            return steps.send(curve, self._link.qams, self._with_llrs, draws, source)

    def _seeded(
        self, sources: Sources, sub_batch: SubBatch, stream: int
    ) -> contextlib.AbstractContextManager:
        if sources is BUILT_IN:
            return contextlib.nullcontext()
        return seeded(sources.states, self._seed, sub_batch.first, sub_batch.size, stream)

    def _steps(self, point: SamplePoint) -> Steps:
        return Steps(point.is_compiled, self._own_graphs)


def _unpack(
    kind: type[PrecoderSampler],
    curves: list[tuple[Precoder, str]],
    replays: dict[int, Replay],
    link: Link,
    measures: tuple[str, ...],
    seed: int,
    device: Device,
) -> PrecoderSampler:
    rebuilt = [Curve.of(precoder, link) for precoder, _ in curves]
    sampler = kind(rebuilt, link, measures, seed, device)
    for number, ((precoder, definition), curve) in enumerate(zip(curves, rebuilt)):
        is_same = curve.definition == definition or is_incomparable(definition, curve.definition)
        if is_same and number in replays and (curve.key is None or has_users_code(link)):
            is_same = sampler.replay(number, replays[number]).agrees_with(replays[number])
        if not is_same:
            raise ValueError(
                f"{type(precoder).__name__} or its link computes something else on a worker, which "
                "builds a precoder from get_config() and its weights; make every setting a "
                "constructor argument, and give the workers the same code"
            )
    return sampler
