"""The OFDM downlink of the studies: its grid, and its drops of users."""

from typing import NamedTuple

import numpy as np
from sionna import phy

import vp_sionna as vp

USERS, CARRIER = 4, 3.5e9
GRID = phy.ofdm.ResourceGrid(
    num_ofdm_symbols=14,
    fft_size=24,
    subcarrier_spacing=30e3,
    num_streams_per_tx=USERS,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[2, 11],
)
STREAMS = phy.mimo.StreamManagement(np.ones([USERS, 1], int), USERS)
NUM_DATA = int(GRID.num_data_symbols)
QAMS = 2, 4, 6, 8
IS_DATA = np.asarray(GRID.build_type_grid())[0, 0] == 0
PILOTS = np.asarray(GRID.pilot_pattern.pilots)[0]


def umi_drops(
    antennas: int, count: int, normalize: bool = True, speed: float = 0, age: float = 1
) -> np.ndarray:
    """h at two times `age` seconds apart, [2, count, subcarriers, users, antennas]."""
    arrays = phy.channel.tr38901.AntennaArray
    user = arrays(1, 1, "single", "V", "omni", CARRIER)
    station = arrays(1, antennas // 2, "dual", "cross", "38.901", CARRIER)
    umi = phy.channel.tr38901.UMi(CARRIER, "low", user, station, "downlink")
    speeds = {"min_ut_velocity": float(speed), "max_ut_velocity": float(speed)}
    umi.set_topology(*phy.channel.gen_single_sector_topology(count, USERS, "umi", **speeds))
    frequencies = phy.channel.subcarrier_frequencies(GRID.fft_size, GRID.subcarrier_spacing)
    h = phy.channel.cir_to_ofdm_channel(frequencies, *umi(2, 1 / age), normalize=normalize)
    return np.einsum("burtmsf->sbfum", h)


def with_path_loss(antennas: int, count: int) -> np.ndarray:
    """Static drops in which the median user has unit power."""
    h = umi_drops(antennas, count, normalize=False)[0]
    return h / np.sqrt(np.median(np.mean(abs(h) ** 2, (1, 3))))


class Cell(NamedTuple):
    """Channels are [drops, subcarriers, users, antennas]."""

    h: np.ndarray
    known: np.ndarray
    no: float
    disturbance: float = 0.0
    """The mean power, known to the transmitter, that ageing or another cell adds to `no`."""
    neighbour: tuple[np.ndarray, np.ndarray] | None = None
    """Another base station's channels to its own users and to ours."""

    @property
    def as_known(self) -> "Cell":
        """What the transmitter can simulate for itself."""
        return Cell(self.known, self.known, self.no + self.disturbance)


class Slot(NamedTuple):
    """What each user sent and demapped, for those with one QAM: [drops, users, bits]."""

    bits: np.ndarray
    llr: np.ndarray

    @property
    def rate(self) -> np.ndarray:
        lost = np.logaddexp(0, (1 - 2 * self.bits) * self.llr).sum(-1) / np.log(2)
        return (self.bits.shape[-1] - lost) / NUM_DATA


def capacity(cell: Cell) -> np.ndarray:
    """Of each drop, without any other cell."""
    return vp.sum_capacity(cell.h, cell.no).numpy().mean(-1)
