"""A call of every public layer for a case, with either version of Sionna."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna import phy

import vp_sionna as vp
from tests import pilot_patterns, reference
from tests.combinations import numpy_link

COUNT, NOISE_SAMPLES = 100, 4000
PATTERNS = "kronecker", "frequency cover", "cyclic shifts"  # These suit any pilot symbols.


class Call(NamedTuple):
    layer: Any
    inputs: tuple
    unit_noise: Callable | None = None
    """For a random layer: from its output to what should be CN(0, 1)."""


def typed(case, x):
    single, double = (np.complex64, complex) if np.iscomplexobj(x) else (np.float32, float)
    return np.asarray(x, double if case.is_double else single)


def flat_calls(case):
    rng, modulo = case.rng(), numpy_link.has_modulo(case)
    s, h = case.inputs(COUNT, untied=True)
    y, gamma = reference.complex_normal(rng, *s.shape), rng.uniform(0.5, 3, s.shape)
    bits = rng.integers(2, size=(COUNT, numpy_link.user_bits(case).sum()))
    many = numpy_link.draw(case, NOISE_SAMPLES, rng).h
    x = reference.complex_normal(rng, NOISE_SAMPLES, many.shape[-1])
    zeta_db, per_user = case.link.get("zeta_db", 20), case.link.get("csi_per_user", False)
    power = np.mean(abs(many) ** 2, (0, 2) if per_user else None, keepdims=True)
    calls = [
        Call(case.layer(), (s, h, case.no)),
        Call(vp.QAMMapper(case.bits, precision=case.options.get("precision")), (bits,)),
        Call(vp.ModuloReceiver(case.bits, modulo=modulo), (y, gamma, case.no)),
        Call(vp.ModuloDemapper(case.bits, modulo=modulo), (y, gamma / 10)),
        Call(vp.ShapedDemapper(case.bits), (y, gamma / 10, gamma)),
        Call(
            vp.FlatChannel(seed=case.seed),
            (x, many, case.no),
            lambda y: (y - reference.received(many, x)) / np.sqrt(case.no),
        ),
        Call(
            vp.CSIError(zeta_db, per_user=per_user, seed=case.seed),
            (many,),
            lambda known: (known - many) / np.sqrt(power * 10 ** (-zeta_db / 10)),
        ),
    ]
    return [x._replace(inputs=tuple(typed(case, value) for value in x.inputs)) for x in calls]


class Ofdm:
    """Grids of data and pilots, each through one of the case's channels on all its carriers."""

    def __init__(self, case, count, steps=4, untied=False, pilot_symbols=(1,), pattern=None):
        self.case, self.precoder, users, rng = case, case.layer(), case.users, case.rng()
        self.pattern = pattern or PATTERNS[case.seed % len(PATTERNS)]
        self.grid = pilot_patterns.resource_grid(self.pattern, users, 12, rng, pilot_symbols, steps)
        is_pilot = np.asarray(self.grid.pilot_pattern.mask)[0, 0] > 0
        blocks = case.but(link=case.link | {"block_length": int(np.sum(~is_pilot))})
        s, h = blocks.inputs(count, untied)
        self.s = s.swapaxes(1, 2)[:, None]
        self.x = np.zeros((count, 1, users, steps, 12), s.dtype)
        self.x[..., is_pilot] = np.asarray(self.grid.pilot_pattern.pilots)
        self.x[..., ~is_pilot] = self.s
        self.pilot_symbols = pilot_symbols
        self.h = np.tile(h[:, 0, :, None, None, :, None, None], 12)
        self.noise = reference.complex_normal(rng, count, users, 1, steps, 12)
        self.transmitter = vp.OFDMPrecoder(self.grid, self._streams(users), self.precoder)

    def _streams(self, terminals):
        return phy.mimo.StreamManagement(np.ones([terminals, 1], int), self.case.users)

    def receiver(self, terminals, subband_size=None):
        streams = self._streams(terminals)
        return vp.OFDMModuloReceiver(self.grid, streams, self.precoder, subband_size=subband_size)

    def to_one_terminal(self, no):
        """With the pilots that cooperating antennas need."""
        layer = vp.OFDMPrecoder(self.grid, self._streams(1), self.precoder)
        return layer(self.x, self.h.swapaxes(1, 2), no)

    def heard(self, sent, no, terminals):
        y = np.einsum("bratmf,btmsf->brasf", self.h[..., 0, :], np.asarray(sent))
        y = y + np.sqrt(np.reshape(no, (-1, 1, 1, 1, 1))) * self.noise
        return typed(self.case, y.reshape(len(y), terminals, -1, *y.shape[3:]))

    def with_offsets(self, y):
        """Each terminal gets a phase, and slopes of up to 60% of what the pilots can resolve."""
        rng = np.random.default_rng([self.case.seed, 2])
        phase, over_time, over_frequency = rng.uniform(-np.pi, np.pi, (3, *y.shape[:2], 1, 1, 1))
        symbols, carriers = np.indices(y.shape[3:])
        code_length = pilot_patterns.code_length(self.pattern, self.case.users)
        phase = phase + 0.6 * over_frequency * carriers / code_length
        if len(self.pilot_symbols) > 1:
            phase = phase + 0.6 * over_time * symbols / np.diff(self.pilot_symbols).min()
        return typed(self.case, y * np.exp(1j * phase))

    def errors(self, z):
        """The wrong bits of each grid, from z [grids, 1, users, data elements]."""
        modulo = numpy_link.has_modulo(self.case)
        demapper = vp.ModuloDemapper(self.case.bits, hard_out=True, modulo=modulo)
        decided, sent = (demapper(np.swapaxes(x[:, 0], 1, 2), 1.0).numpy() for x in (z, self.s))
        return np.sum(decided != sent, (1, 2))

    @property
    def terminals(self):
        users = self.case.users
        return int(self.case.rng().choice([n for n in range(1, users + 1) if users % n == 0]))

    def side_information(self, gamma):
        return () if "normalization" in self.case.options else (np.asarray(gamma),)


def ofdm_calls(case):
    link, no = Ofdm(case, 40, steps=5, untied=True, pilot_symbols=(1, 4)), typed(case, case.no)
    sent, gamma = link.transmitter(link.x, link.h, no)
    y = link.with_offsets(link.heard(sent, no, link.terminals))
    receiver = link.receiver(link.terminals, subband_size=[None, 8][case.seed % 2])
    return [
        Call(link.transmitter, (link.x, link.h, no)),
        Call(receiver, (y, no, *link.side_information(gamma))),
    ]


def distances(found, expected):
    """Each draw's largest difference, relative to its largest value."""
    found, expected = (np.reshape(x, (len(x), -1)) for x in np.broadcast_arrays(found, expected))
    return abs(found - expected).max(1) / (abs(expected).max(1) + 1e-30)


def assert_close(case, found, expected, what, vectors=1):
    """In single precision, a rare decision flips and a rare channel magnifies the rounding."""
    apart = distances(np.asarray(found), np.asarray(expected))
    assert np.isfinite(apart).all(), what
    if case.is_double:
        assert apart.max() < 1e-6, what
    else:
        assert np.median(apart) < 1e-3, what
        assert np.sum(apart > 1e-2) <= 2 + 0.002 * vectors * len(apart), what


def assert_same_result(case, call, run):
    """`run(*inputs)` returns what the layer does eagerly, or fresh noise of the right power."""
    name = type(call.layer).__name__
    if call.unit_noise:
        first, second = (call.unit_noise(np.asarray(run(*call.inputs))) for _ in range(2))
        for moment in first, first**2 / 2**0.5, abs(first) ** 2 - 1, first * second.conj():
            assert abs(moment.mean(0)).max() < 5 / np.sqrt(NOISE_SAMPLES), name
        return
    results = [f(*call.inputs) for f in (run, call.layer)]
    for pair in zip(*(x if isinstance(x, tuple | list) else [x] for x in results), strict=True):
        found, expected = map(np.asarray, pair)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
        assert_close(case, found, expected, name, 36 if name.startswith("OFDM") else 1)
