"""The coded OFDM downlink of the studies: its grid, its drops and its two ends."""

import numpy as np
import tensorflow as tf
from sionna import phy

STREAMS, CARRIER = 4, 3.5e9
GRID = phy.ofdm.ResourceGrid(
    num_ofdm_symbols=14,
    fft_size=32,
    subcarrier_spacing=30e3,
    num_streams_per_tx=STREAMS,
    num_guard_carriers=(4, 3),
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[2, 11],
)
FREQUENCIES = phy.channel.subcarrier_frequencies(GRID.fft_size, GRID.subcarrier_spacing)


def served_by_one(num_receivers: int = STREAMS) -> phy.mimo.StreamManagement:
    return phy.mimo.StreamManagement(np.ones([num_receivers, 1], int), STREAMS)


def dual_polarised(num_antennas: int, pattern: str = "38.901") -> object:
    return phy.channel.tr38901.AntennaArray(1, num_antennas // 2, "dual", "cross", pattern, CARRIER)


def umi_drops(num_antennas: int, count: int, normalize: bool = True) -> tf.Tensor:
    """Static channels, [count, users, 1, 1, antennas, 1, fft_size], by default of unit power."""
    user = phy.channel.tr38901.AntennaArray(1, 1, "single", "V", "omni", CARRIER)
    umi = phy.channel.tr38901.UMi(CARRIER, "low", user, dual_polarised(num_antennas), "downlink")
    size, drops = min(count, 200), []
    for _ in range(count // size):
        umi.set_topology(*phy.channel.gen_single_sector_topology(size, STREAMS, "umi"))
        drops.append(
            phy.channel.cir_to_ofdm_channel(FREQUENCIES, *umi(1, 1.0), normalize=normalize)
        )
    return tf.concat(drops, 0)


class Coding:
    """One 5G LDPC codeword per stream and grid."""

    def __init__(self, bits_per_symbol: int, rate: float) -> None:
        n = int(GRID.num_data_symbols) * bits_per_symbol
        self.source = phy.mapping.BinarySource()
        self.encoder = phy.fec.ldpc.LDPC5GEncoder(int(n * rate), n, bits_per_symbol)
        self.decoder = phy.fec.ldpc.LDPC5GDecoder(self.encoder)
        self.mapper = phy.mapping.Mapper("qam", bits_per_symbol)
        self.grid_mapper = phy.ofdm.ResourceGridMapper(GRID)

    def draw(self, batch_size: int) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Bits, their symbols, and those on the grid."""
        bits = self.source([batch_size, 1, STREAMS, self.encoder.k])
        symbols = self.mapper(self.encoder(bits))
        return bits, symbols, self.grid_mapper(symbols)
