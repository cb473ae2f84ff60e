"""Terminals with several antennas, bad batch elements, compilation, and options changed later."""

import json
import zipfile

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import mimo, ofdm

import vp_sionna as vp
from tests import reference
from vp_sionna.receiving import pilots
from vp_sionna.receiving.despreading import Pilots
from vp_sionna.receiving.subbands import Subbands

system = pytest.mark.system
DATA_SYMBOLS = np.delete(np.arange(14), [2, 11])


class Link:
    """Four streams on a grid without guard carriers, seeded and simulated in NumPy."""

    def __init__(self, antennas, kind=vp.THPPrecoder, bits=4, batch=4, carriers=24, **options):
        self.rng, self.bits, self.antennas = np.random.default_rng(0), bits, antennas
        options = {"normalization": "block", "power_allocation": "equal_power", **options}
        self.precoder = kind(num_bits_per_symbol=bits, ordering="sorted", **options)
        self.x = np.zeros((batch, 1, 4, 14, carriers), np.complex64)
        self.s = reference.symbols(self.rng, (batch, 1, 4, 12 * carriers), bits)
        self.x[..., DATA_SYMBOLS, :] = self.s.reshape(batch, 1, 4, 12, -1)
        own = np.arange(carriers) % 4 == np.arange(4)[:, None, None]
        values = 2 * own * reference.symbols(self.rng, (4, 2, carriers))
        self.x[..., [2, 11], :] = values
        mask = np.ones((1, 4, 14, carriers), int)
        mask[:, :, DATA_SYMBOLS] = 0
        pattern = ofdm.PilotPattern(mask, values.reshape(1, 4, -1).astype(np.complex64))
        self.grid = ofdm.ResourceGrid(14, carriers, 30e3, 1, 4, pilot_pattern=pattern)
        self.send = self.layer(vp.OFDMPrecoder, antennas)
        self.receive = self.layer(vp.OFDMModuloReceiver, antennas)

    def layer(self, kind, antennas):
        streams = mimo.StreamManagement(np.ones([4 // antennas, 1], int), 4)
        return kind(self.grid, streams, self.precoder)

    def fading(self, correlation=0.0, taps=(1.0,)):
        batch, carriers = len(self.x), self.x.shape[-1]
        root = np.linalg.cholesky(correlation ** abs(np.subtract.outer(range(4), range(4))))
        white = reference.complex_normal(self.rng, batch, 4, 4, len(taps)) * np.sqrt(taps)
        h = np.fft.fft(np.einsum("ij,bjmt->bimt", root, white), carriers)
        return h.reshape(batch, -1, self.antennas, 1, 4, 1, carriers).astype(np.complex64)

    def heard(self, h, sent, no):
        y = np.einsum("bratmsf,btmsf->brasf", h, sent)
        noise = np.sqrt(no)[..., None, None] * reference.complex_normal(self.rng, *y.shape)
        return (y + noise).astype(np.complex64)

    def ber(self, z):
        size = 2 ** (self.bits // 2)
        sent, decided = (
            np.rint(reference.real(x) * size / reference.tau(self.bits) + (size - 1) / 2)
            for x in (self.s, np.reshape(z, self.s.shape))
        )
        decided = decided % size if self.precoder.modulo else decided.clip(0, size - 1)
        wrong = sent.astype(np.uint8) ^ decided.astype(np.uint8)
        return np.unpackbits(wrong ^ wrong >> 1).sum() / (self.s.size * self.bits)


SELECTIVE = (0.6, 0.3, 0.1)
UNEQUAL_NOISE = {"noise": [0.5, 2, 1, 0.5]}
KIN = [
    (4, 22, 0.0, {"kind": vp.FSEPrecoder}),
    (2, 32, 0.9, {"kind": vp.FSEPrecoder, "reduction": "lll"}),
    (4, 0, 0.9, {"bits": 2}),
    (2, 12, 0.9, {"bits": 2, "taps": SELECTIVE}),
    (2, 20, 0.9, {}),
    (4, 26, 0.9, {"bits": 6}),
    (4, 38, 0.9, {"bits": 6, "taps": SELECTIVE}),
    (4, 12, 0.9, {"kind": vp.MMSEPrecoder, "bits": 2, "taps": SELECTIVE}),
    (2, 30, 0.9, {"user_gains": [1, 2, 1, 0.7]}),
    (4, 30, 0.9, UNEQUAL_NOISE),
    (4, 30, 0.9, {"power_allocation": "equal_snr"}),
    (2, 30, 0.9, {"power_allocation": "equal_snr", "gains": [1, 2, 1, 0.7], **UNEQUAL_NOISE}),
]


@pytest.mark.parametrize(
    ("antennas", "snr_db", "correlation", "options"),
    [(4, 28, 0.9, {}), (2, 28, 0.9, {}), *(pytest.param(*case, marks=system) for case in KIN)],
)
def test_cooperating_antennas_are_no_worse_than_apart(antennas, snr_db, correlation, options):
    options = dict(options)
    taps, gains = options.pop("taps", (1.0,)), options.pop("gains", None)
    no = 10 ** (-snr_db / 10) * np.reshape(options.pop("noise", [1] * 4), (1, -1, antennas))
    link = Link(antennas, batch=40, **options)
    h = link.fading(correlation, taps)
    sent, gamma = link.send(link.x, h, no, user_gains=gains)
    y = link.heard(h, sent, no)
    together = link.ber(link.receive(y, no)[0])
    apart = link.layer(vp.OFDMModuloReceiver, 1)(y.reshape(-1, 4, 1, 14, 24), no.reshape(1, 4))
    assert together < 1.01 * link.ber(apart[0])
    with_true_gain = (y.reshape(gamma.shape) * np.sqrt(gamma))[..., DATA_SYMBOLS, :]
    assert together < 3 * link.ber(with_true_gain)  # A gain from 12 pilots has its error.


@pytest.mark.parametrize(
    ("antennas", "options"),
    [
        (4, {}),
        pytest.param(2, {"power_allocation": "equal_snr"}, marks=system),
        pytest.param(4, {"kind": vp.MMSEPrecoder, "bits": 6}, marks=system),
    ],
)
def test_a_terminal_that_has_turned_does_about_as_well_as_one_that_knows_how(antennas, options):
    link, no = Link(antennas, batch=40, **options), 10**-2.8
    known = link.fading()
    turn = np.linalg.qr(reference.complex_normal(link.rng, 40, 4 // antennas, *[antennas] * 2))[0]
    sent, gamma = link.send(link.x, known, no)
    y = link.heard(known, sent, no)
    ideal = y.reshape(link.x.shape) * np.sqrt(gamma).reshape(40, 1, -1, 14, 24)
    z, _ = link.receive(np.einsum("brca,brasf->brcsf", turn, y).astype(np.complex64), no)
    assert link.ber(z) < link.ber(ideal[..., DATA_SYMBOLS, :]) + 0.02  # Apart, it is near 0.5.


@pytest.mark.parametrize(
    "mode", ["eager", *(pytest.param(m, marks=system) for m in ("graph", "xla"))]
)
@pytest.mark.parametrize(
    ("antennas", "allocation"),
    [
        (2, "equal_snr"),
        pytest.param(1, "equal_snr", marks=system),
        pytest.param(4, "equal_power", marks=system),
    ],
)
def test_a_bad_element_gives_nan_there_alone(antennas, allocation, mode):
    link, no = Link(antennas, batch=9, carriers=8, power_allocation=allocation), 0.01
    h = np.repeat(link.fading(), 14, 5)
    noise = link.heard(h, 0 * link.x, no)

    def run(h, noise):
        sent, gamma = link.send(link.x, h, no)
        y = tf.reduce_sum(h * sent[:, None, None], [3, 4]) + noise
        return *link.receive(y, no), *link.receive(y, no, gamma)

    run = run if mode == "eager" else tf.function(run, jit_compile=mode == "xla")
    healthy = run(h, noise)
    h[1, 0] = 0
    h[2, 0, 0, 0, 0, 0, 0], h[3, 0, 0, 0, 0, 2, 0] = np.nan, np.inf
    noise[4:6, 0, 0, 0, 0] = noise[6:8, 0, 0, 2, 1] = np.nan, np.inf  # On data, and on a pilot.
    for ours, expected in zip(run(h, noise), healthy):
        assert np.isnan(ours[1:8]).all() and np.isfinite(expected).all()
        np.testing.assert_array_equal(ours[::8], expected[::8])


@system
@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_the_receiver_compiles_for_any_batch_size_with_finite_gradients(antennas):
    link, no = Link(antennas, carriers=8), 1e-16
    h = 1e-6 * link.fading()
    y = tf.constant(link.heard(h, link.send(link.x, h, no)[0], no))

    def run(y):
        with tf.GradientTape() as tape:
            tape.watch(y)
            z, no_eff = link.receive(y, no)
            loss = tf.reduce_sum(tf.math.real(z) + no_eff)
        return z, no_eff, tape.gradient(loss, y)

    spec = tf.TensorSpec([None, *y.shape[1:]], y.dtype)
    compiled = tf.function(run, [spec], jit_compile=True)(y)
    assert link.ber(compiled[0]) < 0.01
    for ours, eager in zip(compiled, run(y)):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, eager, atol=0.01 * np.abs(eager).max())


@system
@pytest.mark.parametrize("antennas", [1, 4])
def test_a_wide_grid_needs_no_solver_no_tf32_product_and_no_square_of_its_width(antennas):
    link = Link(antennas, vp.FSEPrecoder, batch=1, carriers=2048)
    h = link.fading()
    y = link.heard(h, link.x, 0.1)
    sending, receiving = (
        tf.function(layer).get_concrete_function(*map(tf.constant, inputs), 0.1).graph
        for layer, inputs in [(link.send, (link.x, h)), (link.receive, (y,))]
    )
    forbidden = "Qr", "Svd", "Cholesky", "Matrix", "PyFunc", "MatMul", "Einsum", "Conv", "Dot"
    for graph in sending.as_graph_def(), receiving.as_graph_def():
        nodes = [*graph.node, *(node for body in graph.library.function for node in body.node_def)]
        assert not {node.op for node in nodes if any(word in node.op for word in forbidden)}
    sizes = [x.shape.num_elements() or 0 for op in receiving.get_operations() for x in op.outputs]
    assert max(sizes) <= 8 * y.size


def test_the_gain_is_the_windowed_least_squares_fit_even_far_from_any_pilot():
    rng, carriers = np.random.default_rng(0), np.array([*range(16), 62, 63])
    values = reference.complex_normal(rng, 18)
    heard = np.exp(0.5j * carriers) * values  # The narrowest window fits this best.
    subbands = Subbands.of(np.indices([1, 64])[:, 0], np.stack([[1] * 18, carriers]), None)
    fit = pilots.tracked_gain(
        tf.constant(heard[None, None, None], tf.complex64), Pilots.of(values[None, None], subbands)
    )
    distances = (carriers[:, None] - np.arange(64)) / (0.6 * 64 / 18)
    window = np.maximum(np.exp(-(distances**2) / 2), 1e-5)
    expected = heard * values.conj() @ window / (abs(values) ** 2 @ window)
    np.testing.assert_allclose(np.ravel(fit.gain), expected, rtol=1e-5)


def test_both_layers_follow_options_that_are_set_later():
    options = {"regularization": 3.0, "csi_error_variance": 0.01}
    late = Link(2, bits=2, carriers=8, normalization="vector", power_allocation="equal_snr")
    fresh = Link(2, carriers=8, **options)
    fresh.grid = late.grid
    options |= {"num_bits_per_symbol": 4, "normalization": "block"}
    for name, value in {**options, "power_allocation": "equal_power"}.items():
        setattr(late.precoder, name, value)
    h = fresh.fading(taps=SELECTIVE)
    sent = fresh.send(fresh.x, h, 0.01)[0]
    np.testing.assert_allclose(late.send(fresh.x, h, 0.01)[0], sent, atol=1e-5)
    y, receive = fresh.heard(h, sent, 0.01), fresh.layer(vp.OFDMModuloReceiver, 2)
    for layer in late.receive, vp.OFDMModuloReceiver.from_config(late.receive.get_config()):
        np.testing.assert_allclose(layer(y, 0.01), receive(y, 0.01), atol=1e-5)
    late.receive.modulo = False
    assert not late.receive.modulo and late.precoder.modulo


def test_the_pilots_follow_a_variable_regularization():
    link = Link(1, vp.MMSEPrecoder, carriers=8, power_allocation="equal_snr")
    link.precoder.regularization = regularization = tf.Variable(1.0)
    h, send = link.fading(), tf.function(lambda h: link.send(link.x, h, 0.1))
    matrix = h[:, :, 0, 0, :, 0, 0].astype(complex)
    adjoint = matrix.conj().mT
    for value in 1.0, 3.0:
        regularization.assign(value)
        sent, gamma = send(h)
        filters = adjoint @ np.linalg.inv(matrix @ adjoint + value * 4 * 0.1 * np.eye(4))
        expected = np.einsum("bmu,btusf->btmsf", filters, link.x)
        np.testing.assert_allclose(sent * np.sqrt(gamma)[:, :, None], expected, atol=1e-4)


def test_a_saved_receiver_holds_its_precoder_s_options_and_not_the_precoder(tmp_path):
    link = Link(1, carriers=8)
    link.precoder.add_weight(shape=())
    assert not link.receive.weights
    x, h = (keras.Input(v.shape[1:], dtype="complex64") for v in (link.x, link.fading()))
    y = keras.ops.transpose(link.send(x, h, 0.1)[0], [0, 2, 1, 3, 4])
    keras.Model([x, h], link.receive(y, 0.1)).save(tmp_path / "link.keras")
    with zipfile.ZipFile(tmp_path / "link.keras") as file:
        layers = json.loads(file.read("config.json"))["config"]["layers"]
    ours, theirs = (layers[n]["config"]["precoder"] for n in (-1, 2))
    assert ours == theirs and "shared_object_id" not in ours
