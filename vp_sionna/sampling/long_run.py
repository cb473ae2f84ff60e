"""A sweep's steps as one compiled program, which loops over draws and SNRs itself.

The host then makes one call for many batches and points, and a CPU keeps a tile of draws in its
cache from the first random number to the score.
"""

import functools
import itertools
import threading
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.graphs import GraphCache, shared_graphs
from vp_sionna.backend.tiles import cached_tile
from vp_sionna.lattice.complexity import factor_values
from vp_sionna.precoding.options import Options
from vp_sionna.sampling import SamplePoint
from vp_sionna.sampling.curve import Curve
from vp_sionna.sampling.devices import Device
from vp_sionna.sampling.draws import Draws, draw, has_shared_graphs
from vp_sionna.sampling.scoring import score, sum_capacity
from vp_sionna.sampling.sending import Factored, Unfactored, factorize, send
from vp_sionna.sampling.sizing import Sizing
from vp_sionna.sampling.sums import packed_size
from vp_sionna.spec.link import Link

Tensors = TypeVar("Tensors")

# XLA needs fixed shapes, so a call has room for this many and is told how many it gets.
_MAX_SPANS, _MAX_SNRS = 64, 16


class Program(NamedTuple):
    """All that one compiled program depends on, besides its sampler's settings.

    A span is `num_batches` batches. One pass of the loop takes `width` draws of each of them.
    """

    curves: tuple[int, ...]
    precision: str
    batch_size: int
    num_batches: int
    width: int

    @property
    def span(self) -> int:
        return self.num_batches * self.batch_size


class LongRun:
    """Samples any of its `curves` at any SNR."""

    def __init__(
        self,
        curves: list[Curve],
        link: Link,
        measures: tuple[str, ...],
        with_llrs: bool,
        seed: int,
        device: Device,
    ) -> None:
        self._curves, self._link, self._measures = curves, link, measures
        self._with_llrs, self._seed, self._device = with_llrs, seed, device
        self._own_graphs, self._num_sums = GraphCache(), packed_size(measures, link.num_users)
        self._programs: dict[tuple[int, str, Sizing], Program] = {}
        self._lock = threading.Lock()

    def sample(
        self, start: int, stop: int, points: list[SamplePoint], sizing: Sizing
    ) -> np.ndarray:
        """Return the `packed_sums` of the draws [start, stop), as [batches, points, sums]."""
        sums: dict[SamplePoint, np.ndarray] = {}
        for program in self.programs_for(points, sizing):
            room = _MAX_SPANS * program.span
            ends = [start, *range(start - start % program.span + room, stop, room), stop]
            own = [point for point in points if point.curve in program.curves]
            variances = list(dict.fromkeys(point.snr.no for point in own))
            for at in range(0, len(variances), _MAX_SNRS):
                chosen = [point for point in own if point.snr.no in variances[at:][:_MAX_SNRS]]
                found = [self._call(program, chosen, *pair) for pair in itertools.pairwise(ends)]
                sums |= dict(zip(chosen, np.concatenate(found, 1)))
        return np.stack([sums[point] for point in points], 1)

    def programs_for(self, points: list[SamplePoint], sizing: Sizing) -> list[Program]:
        """The curves that first come together share a program, and so their draws and factors.

        A curve stays in its program when the others end, as another would be compiled anew.
        """
        precision = points[0].precision
        keys = [(point.curve, precision, sizing) for point in points]
        with self._lock:
            new = {key for key in keys if key not in self._programs}
            if new:
                curves = tuple(sorted(curve for curve, _, _ in new))
                shape = sizing.batch_size, sizing.most_batches, self._width(sizing)
                self._programs |= dict.fromkeys(new, Program(curves, precision, *shape))
            return list(dict.fromkeys(self._programs[key] for key in keys))

    def _width(self, sizing: Sizing) -> int:
        """A CPU is fastest on a tile that fits its cache, unless the searches vary in length."""
        searches, link = [curve.search for curve in self._curves], self._link
        if self._device.form == "gpu" or any(x.varies_in_length for x in searches):
            return sizing.width
        per_vector = max(x.values_per_vector(link.num_users) for x in searches)
        values = (per_vector + 4 * link.num_antennas) * link.block_length
        values += factor_values(link.num_users, link.num_antennas)
        return min(cached_tile(sizing.batch_size, values), sizing.width)

    def _groups(self, program: Program) -> list[list[int]]:
        """Return the program's curves, in groups that share their factors."""
        groups: dict[Options | None, list[int]] = {}
        for number in program.curves:
            groups.setdefault(self._curves[number].factor_options, []).append(number)
        return list(groups.values())

    def _call(
        self, program: Program, points: list[SamplePoint], start: int, stop: int
    ) -> np.ndarray:
        """Return the sums of one call, [points, batches, sums]."""
        curves = list(itertools.chain(*self._groups(program)))
        variances = list(dict.fromkeys(point.snr.no for point in points))
        rows = [variances.index(point.snr.no) for point in points]
        columns = [curves.index(point.curve) for point in points]
        wanted = np.zeros([_MAX_SNRS, len(curves)], bool)
        wanted[rows, columns] = True

        keys = tuple(self._curves[number].key for number in curves)
        settings = LongRun, forms.for_xla(), self._link, self._measures, self._with_llrs
        if all(keys) and has_shared_graphs(self._link):
            graphs, key = shared_graphs, (*settings, keys, program._replace(curves=()))
        else:
            graphs, key = self._own_graphs, (*settings, (), program)
        sums = graphs.run(
            key,
            functools.partial(self.run_program, program),
            tf.constant([self._seed, start, stop, len(variances)], tf.int64),
            tf.constant(np.resize(np.array(variances), _MAX_SNRS)),
            tf.constant(wanted),
            xla=True,
        )

        origin = start - start % program.span
        first, end = start - origin, stop - origin
        filled = sums[: -(-end // program.span), : len(variances)]  # Only these leave the device.
        by_point = np.moveaxis(filled.numpy()[:, rows, columns], 1, 0)
        by_batch = by_point.reshape(len(points), -1, self._num_sums)
        return by_batch[:, first // program.batch_size : -(-end // program.batch_size)]

    def run_program(
        self, program: Program, numbers: tf.Tensor, variances: tf.Tensor, wanted: tf.Tensor
    ) -> tf.Tensor:
        """Return the sums [spans, SNRs, curves, batches, sums] of the `wanted` [SNRs, curves]."""
        seed, start, stop, num_snrs = tf.unstack(numbers)
        groups, size = self._groups(program), program.num_batches * program.width
        tiles_per_span, origin = -(-program.span // size), start - start % program.span

        def add_tile(index: tf.Tensor, sums: tf.Tensor) -> tf.Tensor:
            span, offset = index // tiles_per_span, index % tiles_per_span * size
            first, own = origin + span * program.span + offset, tf.cast(forms.iota(size), tf.int64)
            mask = (own >= start - first) & (own < tf.minimum(stop - first, program.span - offset))
            mask = tf.reshape(mask, [program.num_batches, program.width])
            draws, mask = _stored((draw(self._link, size, program.precision, seed, first), mask))

            def add_snr(snr: tf.Tensor, sums: tf.Tensor) -> tf.Tensor:
                no, scored, found = variances[snr], draws, []
                if "capacity" in self._measures:
                    scored = draws._replace(capacity=_stored(sum_capacity(draws.channel, no)))
                for group, flags in zip(groups, tf.split(wanted[snr], list(map(len, groups)))):
                    work = functools.partial(self._group, group, flags, scored, no, mask)
                    found.append(self._if_any(flags, mask, work) if len(groups) > 1 else work())
                return tf.tensor_scatter_nd_add(sums, [[span, snr]], tf.concat(found, 0)[None])

            return _repeat(add_snr, sums, num_snrs)

        shape = _MAX_SPANS, *wanted.shape, program.num_batches, self._num_sums
        sums = tf.broadcast_to(forms.xla_barrier(tf.zeros([], tf.float64)), shape)
        whole_spans, rest = (stop - origin) // program.span, (stop - origin) % program.span
        return _repeat(add_tile, sums, whole_spans * tiles_per_span - (-rest // size))

    def _group(
        self, group: list[int], flags: tf.Tensor, draws: Draws, no: tf.Tensor, mask: tf.Tensor
    ) -> tf.Tensor:
        """Return the sums of the group's curves, [curves, batches, sums]."""
        curves, qams = [self._curves[number] for number in group], self._link.qams
        source: Factored | Unfactored = Unfactored(draws.known_channel, no)
        if (options := curves[0].factor_options) is not None:
            source = _stored(factorize(options, draws.known_channel, no))

        def sums_of(curve: Curve) -> tf.Tensor:
            sent = send(curve, qams, self._with_llrs, draws.pam_indices, source)
            settings = qams, curve.precoder.modulo, self._measures
            return score(*settings, draws, _stored(sent), no, mask)[None]

        if len(curves) == 1:
            return sums_of(curves[0])
        pairs = zip(tf.split(flags, len(curves)), curves)
        return tf.concat(
            [self._if_any(x, mask, functools.partial(sums_of, curve)) for x, curve in pairs], 0
        )

    def _if_any(
        self, flags: tf.Tensor, mask: tf.Tensor, work: Callable[[], tf.Tensor]
    ) -> tf.Tensor:
        shape = flags.shape[0], mask.shape[0], self._num_sums
        return tf.cond(tf.reduce_any(flags), work, lambda: tf.zeros(shape, tf.float64))


def _repeat(step: Callable, state: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    start = tf.zeros([], tf.int64), state
    return tf.while_loop(lambda i, _: i < count, lambda i, x: (i + 1, step(i, x)), start)[1]


def _stored(values: Tensors) -> Tensors:
    """No step is fused with the next, so a curve rounds alike whatever other curves there are."""
    return tf.nest.map_structure(lambda x: x if x is None else forms.xla_barrier(x), values)
