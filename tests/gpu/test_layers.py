"""Layers on a GPU compute what they do on the CPU, and train there."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import pilot_patterns, reference

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("name", ["MMSEPrecoder", "FSEPrecoder", "QRDMPrecoder", "SpherePrecoder"])
def test_an_eager_call(name):
    s, h = reference.single(*reference.link(200, 3))
    outputs = []
    for device in "CPU:0", "GPU:0":
        with tf.device(device):
            outputs.append(getattr(vp, name)()(s, h, 0.01)[0])
        assert outputs[-1].device.endswith(device)
    np.testing.assert_allclose(*outputs, atol=1e-4)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_the_ofdm_layers_deliver_the_bits(is_compiled):
    grid = pilot_patterns.resource_grid(
        "frequency cover", 2, 8, np.random.default_rng(0), [1, 4], 5
    )
    streams = phy.mimo.StreamManagement(np.ones([2, 1], int), 2)
    thp = vp.THPPrecoder(normalization="block")
    precoder, receiver = (
        vp.OFDMPrecoder(grid, streams, thp),
        vp.OFDMModuloReceiver(grid, streams, thp, subband_size=4),
    )
    bits = np.random.default_rng(0).integers(2, size=(5, 1, 2, 48)).astype(np.float32)
    x = phy.ofdm.ResourceGridMapper(grid)(vp.QAMMapper()(bits))
    h = reference.single(*reference.link(5, 2, 4))[1].reshape(5, 2, 1, 1, 4, 1, 1).repeat(8, -1)

    def link(x, h):
        sent = precoder(x, h, 1e-3)[0]
        y = tf.reduce_sum(h * sent[:, None, None], [3, 4])
        return sent, vp.ModuloDemapper()(*receiver(y, 1e-3))

    with tf.device("CPU:0"):
        expected, _ = link(x, tf.constant(h))
    with tf.device("GPU:0"):
        sent, llr = tf.function(link, jit_compile=is_compiled)(x, h)
    np.testing.assert_allclose(sent, expected, atol=1e-4)
    np.testing.assert_array_equal(np.reshape(llr > 0, bits.shape), bits)


class Link(keras.Model):
    """Its transmitter learns to undo a rotation of the channel that it knows."""

    def __init__(self):
        super().__init__()
        self.angle = self.add_weight((), "zeros")
        self.precoder, self.receiver = vp.FSEPrecoder(), vp.ModuloReceiver()
        self.mapper, self.demapper = vp.QAMMapper(), vp.ModuloDemapper()

    def call(self, inputs):
        bits, parts = inputs
        h = tf.complex(parts[..., 0], parts[..., 1])
        known = h * tf.exp(tf.complex(0.0, self.angle - 0.5))
        x, gamma = self.precoder(self.mapper(bits), known, 0.05)
        return self.demapper(*self.receiver(tf.reduce_sum(h * x[:, None], -1), gamma, 0.05))


@pytest.mark.parametrize("jit_compile", [False, "auto"])
def test_fit_learns_what_it_does_on_the_cpu(jit_compile):
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(256, 4)).astype(np.float32)
    parts = rng.normal(size=(256, 2, 2, 2)).astype(np.float32)
    angles = []
    for device, compiles in ("CPU:0", False), ("GPU:0", jit_compile):
        with tf.device(device):
            link, loss = Link(), keras.losses.BinaryCrossentropy(from_logits=True)
            link.compile(keras.optimizers.Adam(0.05), loss, jit_compile=compiles)
            link.fit((bits, parts), bits, batch_size=64, epochs=2, shuffle=False, verbose=0)
        angles.append(float(link.angle.numpy()))
    assert 0.2 < angles[0] < 0.7 and angles[1] == pytest.approx(angles[0], abs=0.01)
