"""LDPC-coded OFDM over 3GPP UMi: FSE against Sionna's RZF at equal total transmit power."""

import numpy as np
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from experiments.common.readings import crossing, down_to
from experiments.common.study import Study, main, panels, with_interval

USERS, CARRIER = 4, 3.5e9
GRID = phy.ofdm.ResourceGrid(
    num_ofdm_symbols=14,
    fft_size=32,
    subcarrier_spacing=30e3,
    num_streams_per_tx=USERS,
    num_guard_carriers=(4, 3),
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[2, 11],
)
STREAMS = phy.mimo.StreamManagement(np.ones([USERS, 1], int), USERS)
# (base-station antennas, bits per symbol, code rate, SNRs in dB)
SCENARIOS = [(4, 4, 3 / 4, [*range(12, 19), 20, 23, 26, 29]), (8, 2, 1 / 2, range(-2, 7))]


def umi_drops(num_antennas: int, count: int) -> tf.Tensor:
    """Static channels of unit mean power per user, [count, users, 1, 1, antennas, 1, fft_size]."""
    tr38901 = phy.channel.tr38901
    user = tr38901.AntennaArray(1, 1, "single", "V", "omni", CARRIER)
    station = tr38901.AntennaArray(1, num_antennas // 2, "dual", "cross", "38.901", CARRIER)
    umi = tr38901.UMi(CARRIER, "low", user, station, "downlink")
    frequencies = phy.channel.subcarrier_frequencies(GRID.fft_size, GRID.subcarrier_spacing)
    size, drops = min(count, 200), []
    for _ in range(count // size):
        umi.set_topology(*phy.channel.gen_single_sector_topology(size, USERS, "umi"))
        drops.append(phy.channel.cir_to_ofdm_channel(frequencies, *umi(1, 1.0), normalize=True))
    return tf.concat(drops, 0)


class CodedOFDM(phy.Block):
    """The link that both precoders share. A subclass precodes, sends and demaps."""

    def __init__(
        self, drops: tf.Tensor, bits_per_symbol: int, rate: float, from_pilots: bool
    ) -> None:
        super().__init__()
        n = int(GRID.num_data_symbols) * bits_per_symbol
        self.drops, self.bits_per_symbol, self.from_pilots = drops, bits_per_symbol, from_pilots
        self.source = phy.mapping.BinarySource()
        self.encoder = phy.fec.ldpc.LDPC5GEncoder(int(n * rate), n, bits_per_symbol)
        self.decoder = phy.fec.ldpc.LDPC5GDecoder(self.encoder)
        self.mapper = phy.mapping.Mapper("qam", bits_per_symbol)
        self.grid_mapper = phy.ofdm.ResourceGridMapper(GRID)
        self.channel = phy.channel.ApplyOFDMChannel()

    def call(self, batch_size: int, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        picks = phy.config.tf_rng.uniform([batch_size], 0, len(self.drops), tf.int32)
        h = tf.repeat(tf.gather(self.drops, picks), GRID.num_ofdm_symbols, axis=5)
        bits = self.source([batch_size, 1, USERS, self.encoder.k])
        x = self.grid_mapper(self.mapper(self.encoder(bits)))
        return bits, self.decoder(self.llrs(x, h, no))


class WithRZF(CodedOFDM):
    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        self.precoder = phy.ofdm.RZFPrecoder(GRID, STREAMS, return_effective_channel=True)
        self.estimator = phy.ofdm.LSChannelEstimator(GRID, "lin_time_avg")
        self.equalizer = phy.ofdm.LMMSEEqualizer(GRID, STREAMS)
        self.demapper = phy.mapping.Demapper("app", "qam", self.bits_per_symbol)

    def llrs(self, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        x, h_eff = self.precoder(x, h, alpha=USERS * no)
        y = self.channel(x / USERS**0.5, h, no)  # RZF sends one unit per stream.
        known = self.estimator(y, no) if self.from_pilots else (h_eff / USERS**0.5, 0.0)
        return self.demapper(*self.equalizer(y, *known, no))


class WithFSE(CodedOFDM):
    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        fse = vp.FSEPrecoder(
            num_bits_per_symbol=self.bits_per_symbol, ordering="sorted", normalization="block"
        )
        self.precoder = vp.OFDMPrecoder(GRID, STREAMS, fse)
        self.receiver = vp.OFDMModuloReceiver(GRID, STREAMS, fse)
        self.demapper = vp.ModuloDemapper(self.bits_per_symbol)

    def llrs(self, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        sent = self.precoder.precode(x, h, no)
        known = () if self.from_pilots else (sent.gamma, sent.interference)
        return self.demapper(*self.receiver(self.channel(sent.x, h, no), no, *known))


def run(study: Study) -> None:
    phy.config.seed = 1
    figure, axes = panels(2)
    table = []
    for ax, (antennas, bits, rate, snr_db) in zip(axes, study.size(SCENARIOS, SCENARIOS[:1])):
        drops = umi_drops(antennas, study.size(2000, 4))
        models = {
            f"{name}, {'pilots' if from_pilots else 'ideal receiver'}": link(
                drops, bits, rate, from_pilots
            )
            for name, link in {"RZF": WithRZF, "FSE-p2": WithFSE}.items()
            for from_pilots in study.size((False, True), (True,))
        }
        options = {"rel_error": 0.25, "max_vectors": 600, "batch_size": 50}
        results = study.sweep(f"ofdm_umi_{antennas}", models, snr_db, **options)
        title = f"{antennas} antennas, {2**bits}-QAM, rate {rate:g}"
        down_to(results, 1e-3, "bler").plot(ax=ax, metric="bler")
        ax.set_title(title)
        table.append(
            [
                title,
                *(with_interval(crossing(results.curve(m), 0.1, "bler"), ".1f") for m in models),
            ]
        )
    study.figure("ofdm_umi", figure)
    study.table("ofdm_umi", ["SNR at BLER 0.1, dB", *models], table)


if __name__ == "__main__":
    main(run)
