import keras
import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from vp_sionna.lattice import factorization

S, H = reference.link(5, 3, 4)


@pytest.mark.parametrize("users", [4, 16])
@pytest.mark.parametrize("name", ["MMSEPrecoder", "THPPrecoder", "FSEPrecoder", "QRDMPrecoder"])
@pytest.mark.usefixtures("untraced")
def test_single_precision_tracks_double_from_minus_10_to_60_db(name, users):
    no = np.repeat(10 ** (-np.arange(-10, 61, 10) / 10), 40)
    s, h = reference.single(*reference.link(len(no), users))
    single, double = (
        getattr(vp, name)(precision=p).precode(s, h, no) for p in ("single", "double")
    )
    assert (single.x.dtype, double.x.dtype) == (tf.complex64, tf.complex128)
    same = np.all(single.perturbation.numpy() == double.perturbation.numpy(), 1)
    assert same.mean() > 0.99  # A near tie may fall either way.
    np.testing.assert_allclose(single.gamma[same], double.gamma[same], rtol=1e-3)
    # What the rounding adds at the users lies at least 30 dB below their noise.
    rounding = np.abs(reference.received(h, single.x.numpy() - double.x.numpy())) ** 2
    assert (rounding.mean(1) / no)[same].max() < 1e-3


def test_a_broadcast_channel_is_factorised_once(monkeypatch):
    shapes, factorize = [], factorization.factorize
    spy = lambda channel, *rest: shapes.append(channel.shape) or factorize(channel, *rest)  # noqa: E731
    monkeypatch.setattr(factorization, "factorize", spy)
    vp.FSEPrecoder()(np.repeat(S[:, None], 7, 1), H[:, None], 0.1)
    assert shapes == [[8, 6, 5]]


def test_a_known_csi_error_variance_acts_as_noise_and_counts_as_interference():
    aware = vp.FSEPrecoder(csi_error_variance=0.03).precode(S, H, 0.01)
    plain = vp.FSEPrecoder().precode(S, H, 0.04)
    np.testing.assert_allclose(aware.x, plain.x)
    np.testing.assert_allclose(aware.interference, plain.interference + 0.03 * plain.gamma)


def test_regularisation_serves_a_rank_deficient_channel():
    h = H.copy()
    h[:, 1] = h[:, 0]
    found = vp.FSEPrecoder().precode(S, h, 0.1)
    v = reference.filtered(h, 0.3, S + reference.tau() * found.perturbation.numpy())
    np.testing.assert_allclose(found.x, v / np.linalg.norm(v, axis=1, keepdims=True), atol=1e-9)


def test_a_bad_noise_variance_in_a_graph_gives_nan():
    traced = tf.function(lambda no: vp_layer(S, H, no), jit_compile=True)
    vp_layer = vp.ZFPrecoder()
    _, gamma = traced(tf.constant([0.1, -0.1, np.nan, np.inf, 0.0]))
    assert np.isnan(gamma).tolist() == [False, True, True, True, False]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((S[:, :2], H, 0.1), ValueError, "2 users but h"),
        ((S, H.transpose(0, 2, 1), 0.1), ValueError, "looks transposed"),
        ((S, H[..., :2], 0.1), ValueError, "more users than antennas"),
        ((S[:4], H, 0.1), ValueError, "do not broadcast"),
        ((S, H[0, 0], 0.1), ValueError, r"h must have shape \[\.\.\., U, M\]"),
        ((S.real, H, 0.1), TypeError, "s must be complex, got float64"),
        ((S, H.real, 0.1), TypeError, "h must be complex"),
        ((S, H, -3), ValueError, "no must be a finite variance >= 0, got -3"),
        ((S, H, np.nan), ValueError, "got nan"),
        ((S, H, tf.constant(np.inf)), ValueError, "got inf"),
        ((S, H, 1j), TypeError, "real variance"),
        ((S, H, None), TypeError, "real variance, got None"),
        ((np.repeat(S[:, None], 5, 1), H[:, None], np.ones(5)), ValueError, "give it all 2"),
        ((S[:, :1], H[:, :1], 0.1), ValueError, "exceeds the K = 2 real levels"),
        ((np.ones(65, complex), np.eye(65) + 0j, 0.1), ValueError, "limit of 64"),
    ],
)
def test_bad_tensors_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        vp.FSEPrecoder(3, 3)(*arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vp.FSEPrecoder(4), "must be odd.*use 3 or 5"),
        (lambda: vp.FSEPrecoder(9, 9), r"9\^9 branches exceed"),
        (lambda: vp.FSEPrecoder(3, -1), "num_full_levels"),
        (lambda: vp.FSEPrecoder(mode="fast"), "'direct', 'table'"),
        (lambda: vp.QRDMPrecoder(9, 10**6), "limit of 65536"),
        (lambda: vp.THPPrecoder(2.5), "must be an integer"),
        (lambda: vp.MMSEPrecoder(num_bits_per_symbol=3), "square QAM"),
        (lambda: vp.MMSEPrecoder(regularization=-1), "regularization"),
        (lambda: vp.THPPrecoder(ordering="best"), "'natural', 'sorted'"),
        (lambda: vp.THPPrecoder(precision="half"), "'single', 'double'"),
        (lambda: vp.THPPrecoder(survivors=3), "survivors"),
        (lambda: vp.SpherePrecoder(max_nodes=3)(S, H, 0.1), "use at least 6"),
        (lambda: vp.THPPrecoder(normalization="block")(S[0], H[0], 0.1), "last leading axis"),
        (lambda: vp.FSEPrecoder(5, 6)(np.ones((20_000, 3), complex), H[0], 0.1), "smaller batch"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("xla", [False, pytest.param(True, marks=pytest.mark.system)])
@pytest.mark.parametrize("make", [vp.FSEPrecoder, vp.QRDMPrecoder, vp.SpherePrecoder])
def test_a_block_before_the_precoder_learns_under_fit(make, xla):
    """The transmitter's estimate has a phase error, which one weight must learn to undo."""

    class Link(keras.Model):
        def __init__(self):
            super().__init__()
            self.phase = self.add_weight(shape=(), initializer="zeros")
            self.precoder, self.receiver = make(), vp.ModuloReceiver()

        def call(self, inputs):
            s, h = inputs
            x, gamma = self.precoder(s, h * tf.exp(tf.complex(0.0, self.phase - 0.3)), 1e-3)
            z, _ = self.receiver(tf.linalg.matvec(h, x), gamma, 1e-3)
            return tf.concat([tf.math.real(z), tf.math.imag(z)], -1)

    keras.utils.set_random_seed(0)
    s, h = reference.single(*reference.link(640, 2))
    model = Link()
    model.compile(keras.optimizers.SGD(0.2), "mse", jit_compile=xla)
    model.fit((s, h), reference.real(s), batch_size=32, verbose=0)
    assert float(model.phase) == pytest.approx(0.3, abs=0.01)
