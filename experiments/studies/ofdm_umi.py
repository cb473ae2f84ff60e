"""LDPC-coded OFDM over 3GPP UMi: FSE against Sionna's RZF at equal total transmit power."""

import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from experiments.common.ofdm import GRID, STREAMS, Coding, served_by_one, umi_drops
from experiments.common.readings import down_to, needed
from experiments.common.study import Study, main, panels, with_interval

ASSOCIATION = served_by_one()
# (base-station antennas, bits per symbol, code rate, SNRs in dB)
SCENARIOS = [(4, 4, 3 / 4, [*range(12, 19), 20, 23, 26, 29]), (8, 2, 1 / 2, range(-2, 7))]


class CodedOFDM(phy.Block):
    """The link that both precoders share. A subclass precodes, sends and demaps."""

    def __init__(
        self, drops: tf.Tensor, bits_per_symbol: int, rate: float, from_pilots: bool
    ) -> None:
        super().__init__()
        self.drops, self.bits_per_symbol, self.from_pilots = drops, bits_per_symbol, from_pilots
        self.coding = Coding(bits_per_symbol, rate)
        self.channel = phy.channel.ApplyOFDMChannel()

    def call(self, batch_size: int, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        picks = phy.config.tf_rng.uniform([batch_size], 0, len(self.drops), tf.int32)
        h = tf.repeat(tf.gather(self.drops, picks), GRID.num_ofdm_symbols, axis=5)
        bits, _, x = self.coding.draw(batch_size)
        return bits, self.coding.decoder(self.llrs(x, h, no))


class WithRZF(CodedOFDM):
    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        self.precoder = phy.ofdm.RZFPrecoder(GRID, ASSOCIATION, return_effective_channel=True)
        self.estimator = phy.ofdm.LSChannelEstimator(GRID, "lin_time_avg")
        self.equalizer = phy.ofdm.LMMSEEqualizer(GRID, ASSOCIATION)
        self.demapper = phy.mapping.Demapper("app", "qam", self.bits_per_symbol)

    def llrs(self, x: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        x, h_eff = self.precoder(x, h, alpha=STREAMS * no)
        y = self.channel(x / STREAMS**0.5, h, no)  # RZF sends one unit per stream.
        known = self.estimator(y, no) if self.from_pilots else (h_eff / STREAMS**0.5, 0.0)
        return self.demapper(*self.equalizer(y, *known, no))


class WithFSE(CodedOFDM):
    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        fse = vp.FSEPrecoder(
            num_bits_per_symbol=self.bits_per_symbol, ordering="sorted", normalization="block"
        )
        self.precoder = vp.OFDMPrecoder(GRID, ASSOCIATION, fse)
        self.receiver = vp.OFDMModuloReceiver(GRID, ASSOCIATION, fse)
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
                *(with_interval(needed(results, m, bler=0.1), ".1f") for m in models),
            ]
        )
    study.figure("ofdm_umi", figure)
    study.table("ofdm_umi", ["SNR at BLER 0.1, dB", *models], table)


if __name__ == "__main__":
    main(run)
