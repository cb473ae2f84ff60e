import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import channel, mimo, ofdm

import vp_sionna as vp
from tests import reference


def setup(association, streams, pilots="kronecker"):
    association = np.array(association)
    grid = ofdm.ResourceGrid(
        4, 12, 15e3, association.shape[1], streams, 0, (2, 1), True, pilots, [1]
    )
    return grid, mimo.StreamManagement(association, streams)


def signals(grid, streams, rx_antennas, tx_antennas, bits=2, batch=3):
    rng = np.random.default_rng(0)
    size = (batch, grid.num_tx, grid.num_streams_per_tx, int(grid.num_data_symbols))
    s = reference.symbols(rng, size, bits)
    h = reference.complex_normal(
        rng, batch, streams.num_rx, rx_antennas, grid.num_tx, tx_antennas, 4, 12
    )
    h *= streams.rx_tx_association[:, None, :, None, None, None]  # no interference between cells
    s, h = reference.single(s, h)
    return s, ofdm.ResourceGridMapper(grid)(s), h


@pytest.mark.parametrize("normalization", ["vector", "block"])
@pytest.mark.parametrize(
    ("association", "count", "rx_antennas"),
    [([[1]] * 4, 4, 1), ([[1]] * 2, 4, 2), ([[0, 1], [1, 0], [1, 0], [0, 1]], 2, 1)],
)
def test_each_stream_gets_its_data_and_unperturbed_pilots(
    association, count, rx_antennas, normalization
):
    grid, streams = setup(association, count)
    s, x, h = signals(grid, streams, rx_antennas, 5, bits=4)
    fse = vp.FSEPrecoder(num_bits_per_symbol=4, regularization=0, normalization=normalization)
    sent, gamma = vp.OFDMPrecoder(grid, streams, fse)(x, h, 0.1)
    assert sent.shape == ofdm.RZFPrecoder(grid, streams)(x, h).shape

    used = list(grid.effective_subcarrier_ind)
    power = np.sum(np.abs(sent) ** 2, 2)
    assert not np.delete(power, used, -1).any()
    if normalization == "block":
        np.testing.assert_allclose(power[..., used].mean((2, 3)), 1, rtol=1e-5)
    else:
        np.testing.assert_allclose(power[:, :, [0, 2, 3]][..., used], 1, rtol=1e-5)

    y = channel.ApplyOFDMChannel()(sent, h)
    by_stream = np.reshape(y, (3, -1, 4, 12))[:, streams.stream_ind].reshape(x.shape)
    np.testing.assert_allclose(
        (by_stream * np.sqrt(gamma)[:, :, None])[..., 1, :], x[..., 1, :], atol=1e-4
    )
    receiver = vp.OFDMModuloReceiver(grid, streams, fse)
    z, no_eff = receiver(y, 0.1, gamma)
    np.testing.assert_allclose(z, s, atol=1e-4)
    if normalization == "block":
        for estimated, known in zip(receiver(y, 0.1), (z, no_eff)):
            np.testing.assert_allclose(estimated, known, atol=1e-4)


def test_pilots_give_the_gain_despite_regularisation():
    grid, streams = setup([[1]] * 4, 4)
    _, x, h = signals(grid, streams, 1, 4)
    fse = vp.FSEPrecoder(normalization="block")
    no = np.float32([0.01, 0.1, 0.3])
    sent, gamma = vp.OFDMPrecoder(grid, streams, fse)(x, h, no)
    heard = channel.ApplyOFDMChannel()(sent, h)
    receiver = vp.OFDMModuloReceiver(grid, streams, fse)
    np.testing.assert_allclose(receiver(heard, no)[0], receiver(heard, no, gamma)[0], atol=1e-3)


def test_a_linear_precoder_points_where_sionna_s_rzf_does():
    grid, streams = setup([[1]] * 2, 2, pilots="empty")
    _, x, h = signals(grid, streams, 1, 3)
    x *= np.complex64([1, 0])[:, None, None]  # With one stream on, Sionna's column norms drop out.
    ours = vp.OFDMPrecoder(grid, streams, vp.MMSEPrecoder())(x, h, 0.1)[0].numpy()
    theirs = ofdm.RZFPrecoder(grid, streams)(x, h, alpha=0.2).numpy()
    np.testing.assert_allclose(
        ours, theirs * np.linalg.norm(ours, axis=2, keepdims=True), atol=1e-5
    )


@pytest.mark.system
def test_the_pair_compiles_and_survives_a_round_trip(tmp_path):
    grid, streams = setup([[1]] * 2, 2)
    _, x, h = signals(grid, streams, 1, 2)
    fse = vp.FSEPrecoder(normalization="block")
    inputs = [keras.Input(value.shape[1:], dtype="complex64") for value in (x, h)]
    sent, _ = vp.OFDMPrecoder(grid, streams, fse)(*inputs, 0.1)
    z, _ = vp.OFDMModuloReceiver(grid, streams, fse)(
        keras.ops.transpose(sent, [0, 2, 1, 3, 4]), 0.1
    )
    model = keras.Model(inputs, z)
    model.save(tmp_path / "ofdm.keras")
    loaded = keras.saving.load_model(tmp_path / "ofdm.keras")
    specs = [tf.TensorSpec(value.shape, tf.complex64) for value in inputs]
    compiled = tf.function(lambda *values: loaded(list(values)), specs, jit_compile=True)
    values = [x, tf.constant(h)]
    np.testing.assert_allclose(compiled(*values), model(values), atol=1e-2)


@pytest.mark.parametrize(
    ("rx_antennas", "tx_antennas", "message"),
    [
        (2, 8, "4 streams from 8 transmit antennas to 4 users with 2 antennas"),
        (1, 3, "from 3 transmit"),
    ],
)
def test_a_set_up_it_cannot_serve_names_users_antennas_and_streams(
    rx_antennas, tx_antennas, message
):
    grid, streams = setup([[1]] * 4, 4)
    _, x, h = signals(grid, streams, rx_antennas, tx_antennas)
    with pytest.raises(ValueError, match=message):
        vp.OFDMPrecoder(grid, streams, vp.FSEPrecoder())(x, h, 0.1)


def test_other_misuse_is_named():
    grid, streams = setup([[1]] * 2, 2)
    with pytest.raises(ValueError, match="listen to 2 transmitters"):
        vp.OFDMPrecoder(*setup([[1, 1]], 1), vp.FSEPrecoder())
    with pytest.raises(TypeError, match="in that order"):
        vp.OFDMPrecoder(streams, grid, vp.FSEPrecoder())
    with pytest.raises(ValueError, match='normalization="block"; use those, or pass gamma'):
        vp.OFDMModuloReceiver(grid, streams, vp.FSEPrecoder())(
            np.ones((1, 2, 1, 4, 12), complex), 0.1
        )
