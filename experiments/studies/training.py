"""Training through the precoder: a filter learns to clean up a noisy channel estimate."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from experiments.common.study import Study, main, panels

USERS, ANTENNAS, NO, ERROR_VARIANCE = 4, 8, 0.01, 0.05
CORRELATION = phy.channel.exp_corr_mat(0.9, ANTENNAS)


class Link(keras.Model):
    """From symbols, channel, CSI error and noise to LLRs. Only the estimate's filter learns."""

    def __init__(self, start: np.ndarray) -> None:
        super().__init__()
        self.filter = self.add_weight(shape=(2, ANTENNAS, ANTENNAS), initializer="zeros")
        self.filter.assign(np.stack([start.real, start.imag]))
        self.precoder = vp.FSEPrecoder(csi_error_variance=ERROR_VARIANCE)
        self.receiver, self.demapper = vp.ModuloReceiver(), vp.ModuloDemapper()
        self.built = True

    def call(self, inputs: tuple[tf.Tensor, ...]) -> tf.Tensor:
        s, h, error, noise = inputs
        estimate = (h + ERROR_VARIANCE**0.5 * error) @ tf.complex(self.filter[0], self.filter[1])
        x, gamma = self.precoder(s, estimate, NO)
        y = tf.linalg.matvec(h, x) + NO**0.5 * noise
        return self.demapper(*self.receiver(y, gamma, NO + ERROR_VARIANCE))


def draw(count: int) -> tuple[tuple[Any, ...], Any]:
    bits = phy.mapping.BinarySource()([count, 2 * USERS])
    fading = phy.channel.KroneckerModel(r_tx=CORRELATION)
    h = phy.channel.GenerateFlatFadingChannel(ANTENNAS, USERS, fading)(count)
    error, noise = phy.utils.complex_normal(h.shape), phy.utils.complex_normal([count, USERS])
    return (phy.mapping.Mapper("qam", 2)(bits), h, error, noise), bits


def run(study: Study) -> None:
    keras.utils.set_random_seed(1)
    phy.config.seed = 1
    train, (test, test_bits) = draw(study.size(50_000, 500)), draw(study.size(200_000, 500))

    def ber(link: Link) -> float:
        return float(np.mean((link(test).numpy() > 0) != test_bits.numpy()))

    identity, covariance = np.eye(ANTENNAS), CORRELATION.numpy()
    link = Link(identity)
    history = [ber(link)]
    note = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: history.append(ber(link)))
    link.compile(keras.optimizers.Adam(1e-3), keras.losses.BinaryCrossentropy(from_logits=True))
    link.fit(*train, batch_size=500, epochs=study.size(12, 1), callbacks=[note], verbose=0)

    lmmse = np.linalg.solve(covariance + ERROR_VARIANCE * identity, covariance)
    rates = {
        "no filter": history[0],
        "trained filter": history[-1],
        "LMMSE filter": ber(Link(lmmse)),
    }
    figure, (ax,) = panels()
    ax.semilogy(history, "o-", color="black", mfc="white", label="trained filter")
    ax.axhline(rates["LMMSE filter"], color="0.4", linestyle="--", label="LMMSE filter")
    ax.set(xlabel="Epoch", ylabel="Bit error rate on held-out draws")
    ax.legend()
    study.figure("training", figure)
    study.table(
        "training", ["channel estimate", "BER"], [[k, f"{v:.2e}"] for k, v in rates.items()]
    )


if __name__ == "__main__":
    main(run)
