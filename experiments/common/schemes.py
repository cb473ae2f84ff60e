"""The transmitters of the OFDM studies, each with its receivers."""

import abc
import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

import vp_sionna as vp
from experiments.common.beams import Design
from experiments.common.ofdm import (
    GRID,
    IS_DATA,
    NUM_DATA,
    PILOTS,
    QAMS,
    STREAMS,
    USERS,
    Cell,
    Slot,
)

SHAPED = {"normalization": "block", "receiver": "shaped"}
Arrays = tuple[np.ndarray, ...]


class Terminal:
    """The traced mapper, pilot receiver and demapper of a user with one QAM."""

    def __init__(self, bits: int, is_linear: bool, xla: bool) -> None:
        # A receiver does not depend on the search, so THP and FSE share theirs. For linear
        # precoders too, ours does better than Sionna's least-squares estimator.
        kind = vp.MMSEPrecoder if is_linear else vp.FSEPrecoder
        receiver = vp.OFDMModuloReceiver(GRID, STREAMS, kind(num_bits_per_symbol=bits, **SHAPED))
        demapper = vp.ModuloDemapper(bits, modulo=False) if is_linear else vp.ShapedDemapper(bits)
        traced = functools.partial(tf.function, jit_compile=xla)
        self.map = traced(vp.QAMMapper(bits).call)
        self.receive = traced(receiver.call)
        self.demap = traced(demapper.call)


shared_terminal = functools.cache(Terminal)


class Scheme(abc.ABC):
    """A transmitter with its receivers.

    `qam` [drops, users] holds each user's bits per symbol, and 0 for an unscheduled user.
    """

    def __init__(self, rng: np.random.Generator, is_linear: bool, xla: bool) -> None:
        self.rng = rng
        self._terminals = {bits: shared_terminal(bits, is_linear, xla) for bits in QAMS}

    @abc.abstractmethod
    def send(self, x: np.ndarray, qam: np.ndarray, cell: Cell) -> tuple[np.ndarray, Arrays]:
        """Return the precoded grid, and what an ideal receiver knows of the precoding."""

    @abc.abstractmethod
    def ideal_inputs(self, y: np.ndarray, cell: Cell, precoding: Arrays) -> Arrays:
        """Return the demapper's inputs for a receiver that knows its gain and its error power."""

    @abc.abstractmethod
    def rough_sinr(self, cell: Cell, qam: np.ndarray) -> np.ndarray:
        """Return a cheap estimate of each user's SINR, by which to rank subsets of users."""

    def slot(self, cell: Cell, qam: np.ndarray, ideal: bool) -> dict[int, Slot]:
        """Send one grid of random bits, and demap it for each QAM in use."""
        bits, x = self.draw(qam)
        sent, precoding = self.send(x, qam, cell.as_known)
        y = heard(cell.h, sent)
        y += (cell.no / 2) ** 0.5 * (self.rng.normal(size=(*y.shape, 2)) @ [1, 1j])
        if cell.neighbour is not None:
            theirs, crossing = cell.neighbour
            x = self.draw(np.full_like(qam, 4))[1]
            x *= 1j ** self.rng.integers(4, size=x.shape)  # Its pilots are not ours.
            other = cell.as_known._replace(h=theirs, known=theirs)
            y += heard(crossing, self.send(x, np.full_like(qam, 4), other)[0])
        slots = {}
        for m, own in bits.items():
            terminal = self._terminals[m]
            if ideal:
                inputs = self.ideal_inputs(y, cell, precoding)
            else:
                inputs = (x[:, 0] for x in terminal.receive(y[:, :, None], np.float32(cell.no)))
            slots[m] = Slot(own, terminal.demap(*inputs).numpy())
        return slots

    def draw(self, qam: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return bits for each QAM in use, and the grid [drops, users, symbols, subcarriers]."""
        bits, x = {}, np.zeros((*qam.shape, *IS_DATA.shape), np.complex64)
        x[:, :, ~IS_DATA] = PILOTS
        for m in (m for m in QAMS if m in qam):
            drawn = self.rng.integers(2, size=(*qam.shape, NUM_DATA * m), dtype=np.uint8)
            bits[m] = drawn.astype(np.float32)
            symbols = self._terminals[m].map(bits[m]).numpy()
            x[:, :, IS_DATA] = np.where(qam[..., None] == m, symbols, x[:, :, IS_DATA])
        return bits, x


def heard(h: np.ndarray, sent: np.ndarray) -> np.ndarray:
    return np.einsum("bfum,bmsf->busf", h, sent, optimize=True)


class Linear(Scheme):
    """A linear precoder of `beams.py`. It keeps every set of beams that it has designed."""

    def __init__(self, design: Design, rng: np.random.Generator, xla: bool) -> None:
        super().__init__(rng, is_linear=True, xla=xla)
        self._design = design
        self._designed: dict[tuple[int, float, bytes], np.ndarray] = {}

    def beams(self, qam: np.ndarray, cell: Cell) -> np.ndarray:
        """Return [drops, subcarriers, antennas, users], with zeros for the unscheduled."""
        served, channel_key = qam > 0, hash(cell.known.tobytes())
        beams = np.zeros(cell.known.swapaxes(2, 3).shape, np.complex64)
        for subset in np.unique(served, axis=0):
            key = channel_key, cell.no, subset.tobytes()
            if key not in self._designed:
                self._designed[key] = np.zeros_like(beams)
                self._designed[key][..., subset] = self._design(cell.known[:, :, subset], cell.no)
            drops = np.all(served == subset, -1)
            beams[drops] = self._designed[key][drops]
        return beams

    def send(self, x: np.ndarray, qam: np.ndarray, cell: Cell) -> tuple[np.ndarray, Arrays]:
        beams = self.beams(qam, cell)
        return heard(beams, x), (beams,)

    def ideal_inputs(self, y: np.ndarray, cell: Cell, precoding: Arrays) -> Arrays:
        carriers = np.nonzero(IS_DATA)[1]
        gain, error = (x[:, :, carriers] for x in self._gain_and_error(cell, *precoding))
        gain = np.where(abs(gain) < 1e-9, 1e-9, gain)  # A user may get no power at all.
        return y[:, :, IS_DATA] / gain, (error / abs(gain) ** 2).astype(np.float32)

    def rough_sinr(self, cell: Cell, qam: np.ndarray) -> np.ndarray:
        gain, error = self._gain_and_error(cell, self.beams(qam, cell))
        return np.expm1(np.log1p(abs(gain) ** 2 / error).mean(-1))

    def _gain_and_error(self, cell: Cell, beams: np.ndarray) -> Arrays:
        """Return each user's gain and error power, [drops, users, subcarriers]."""
        effective = cell.h @ beams
        error = cell.no + np.sum(abs(effective) ** 2 * (1 - np.eye(USERS)), -1)
        if cell.neighbour is not None:
            theirs, crossing = cell.neighbour
            others = self.beams(np.ones((len(theirs), USERS)), cell.as_known._replace(known=theirs))
            error += np.sum(abs(crossing @ others) ** 2, -1)
        return np.einsum("bfuu->buf", effective), error.swapaxes(1, 2)


class Shaped(Scheme):
    """A sorted search with the shaped receiver."""

    def __init__(
        self, kind: Callable[..., vp.Precoder], allocation: str, rng: np.random.Generator, xla: bool
    ) -> None:
        super().__init__(rng, is_linear=False, xla=xla)
        precoder = kind(power_allocation=allocation, ordering="sorted", **SHAPED)
        layer = vp.OFDMPrecoder(GRID, STREAMS, precoder)
        self._precode = tf.function(layer.precode, jit_compile=xla)
        periods = [0, *(kind(num_bits_per_symbol=m).tau for m in QAMS)]
        self._period_ratios = np.array(periods, np.float32) / np.float32(precoder.tau)

    def send(self, x: np.ndarray, qam: np.ndarray, cell: Cell) -> tuple[np.ndarray, Arrays]:
        # A layer has one QAM per user, not per drop. But a user's symbols over r, sent with the
        # gain r, are its symbols with a period r times as long.
        ratio = self._period_ratios[qam // 2][:, None]
        divisor = np.where(ratio > 0, ratio, 1)[..., None, None]
        h = np.einsum("bfum->bumf", cell.known)[:, :, None, None, :, None]
        sent = self._precode(x[:, None] / divisor, h, np.float32(cell.no), user_gains=ratio)
        gamma, interference = (x.numpy() * divisor**2 for x in (sent.gamma, sent.user_interference))
        power = 1 + (sent.power.numpy() - 1) * divisor[..., 0] ** 2
        precoding = gamma[:, 0, :, 0, :1], interference[:, 0, :, 0, :1], power[:, 0]
        return sent.x.numpy()[:, 0], precoding

    def ideal_inputs(self, y: np.ndarray, cell: Cell, precoding: Arrays) -> Arrays:
        gamma, interference, power = precoding
        return y[:, :, IS_DATA] * gamma**0.5, gamma * np.float32(cell.no) + interference, power

    def rough_sinr(self, cell: Cell, qam: np.ndarray) -> np.ndarray:
        gamma, interference, _ = self.send(self.draw(qam)[1], qam, cell)[1]
        return (qam > 0) / np.maximum(gamma * cell.no + interference, 1e-9)[..., 0]
