"""Inputs that could be misread are read as meant, or warned of."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mapping import Mapper

import vp_sionna as vp
from tests import reference
from vp_sionna.backend import graphs

S, H = reference.link(6, 2, 3)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("s", "bits"),
    [(reference.link(6, 2, bits=4)[0], 2), (S * 2**0.5, 2), (S * 3 * 2**0.5, 4), (S, 8)],
)
def test_symbols_of_another_constellation_are_warned_of(s, bits):
    with pytest.warns(UserWarning, match="no points of .* with unit mean energy"):
        vp.THPPrecoder(num_bits_per_symbol=bits)(s, H, 0.1)


def test_a_receiver_or_demapper_that_is_set_otherwise_is_warned_of():
    s = reference.link(6, 2, bits=4)[0]
    _, gamma = vp.THPPrecoder(num_bits_per_symbol=4)(s, H, 0.1)
    with pytest.warns(UserWarning, match="ModuloReceiver is set for QPSK.*16-QAM"):
        vp.ModuloReceiver()(s, gamma, 0.1)
    with pytest.warns(UserWarning, match="ModuloDemapper is set for QPSK.*16-QAM"):
        vp.ModuloDemapper()(*vp.ModuloReceiver(4)(s, gamma, 0.1))
    with pytest.warns(UserWarning, match="modulo=False"):
        vp.ModuloReceiver()(S, vp.MMSEPrecoder()(S, H, 0.1)[1], 0.1)


def test_a_batch_that_meets_itself_on_another_axis_is_warned_of():
    symbolic = [keras.Input(shape, dtype="complex64") for shape in [(2,), (2, 3)]]
    cases = (S, H, np.ones((6, 1))), (S, H[:, None], 0.1), (*symbolic, keras.Input((1,)))
    for inputs in cases:
        with pytest.warns(UserWarning, match="begin alike"):
            vp.THPPrecoder()(*inputs)
    assert vp.THPPrecoder()(S, H, np.ones((5, 1)))[0].shape == (5, 6, 3)


def test_inputs_may_come_as_one_list():
    x, gamma = vp.FSEPrecoder()([S, H, 0.1])
    np.testing.assert_array_equal(x, vp.FSEPrecoder()(S, H, 0.1)[0])
    assert vp.ModuloReceiver()([S, gamma, 0.1])[0].shape == S.shape


def test_keras_s_dtype_is_the_precision():
    assert vp.THPPrecoder(dtype="float64")(*reference.single(S, H), 0.1)[0].dtype == tf.complex128
    with pytest.warns(UserWarning, match="has no effect"):
        vp.THPPrecoder(dtype="float16")


def test_a_variance_that_single_precision_would_lose_is_refused():
    with pytest.raises(ValueError, match="1e-50 does not fit float32"):
        vp.THPPrecoder()(*reference.single(S, H), 1e-50)


@pytest.mark.parametrize("options", [{"per_user": True}, {"channel_power": [1, 0.01]}])
def test_a_weak_user_s_csi_error_can_follow_its_own_power(options):
    h = reference.link(4000, 2)[1] * [[1], [0.1]]
    error = vp.CSIError(15, seed=1, **options)(h).numpy() - h
    np.testing.assert_allclose(np.mean(abs(error) ** 2, (0, 2)), [10**-1.5, 10**-3.5], rtol=0.05)


@pytest.mark.parametrize("bits", [2, 4, 6, 8, 10])
def test_the_mapper_is_sionna_s(bits):
    sent = np.random.default_rng(0).integers(2, size=(300, 3 * bits)).astype(np.float32)
    np.testing.assert_allclose(vp.QAMMapper(bits)(sent), Mapper("qam", bits)(sent), atol=1e-6)
    with pytest.raises(ValueError, match="must be 0 or 1, got -1"):
        vp.QAMMapper(bits)(2 * sent - 1)


def test_the_flat_channel_adds_each_user_s_noise():
    x, h = np.ones((8000, 3), complex), reference.link(8000, 2, 3)[1]
    noise = vp.FlatChannel(seed=1)(x, h, user_no=[0.1, 2.0]).numpy() - h.sum(-1)
    np.testing.assert_allclose(np.mean(abs(noise) ** 2, 0), [0.1, 2], rtol=0.05)


def test_eager_calls_share_one_graph_whatever_the_batch_size_and_noise(monkeypatch):
    traced, trace = [], graphs._trace
    graphs.shared_graphs.clear()
    monkeypatch.setattr(graphs, "_trace", lambda *args: traced.append(1) or trace(*args))
    for size, no in (600, 0.1), (701, 0.02), (7, 0.3):
        s, h = (tf.constant(x) for x in reference.link(size, 2))
        with tf.GradientTape() as tape:
            tape.watch(h)
            x, gamma = vp.ZFPrecoder()(s, h, no)
        inverse = np.linalg.inv(h)
        np.testing.assert_allclose(
            x * np.sqrt(gamma)[:, None], reference.received(inverse, s), rtol=1e-6
        )
        # gamma = |h^-1|^2
        adjoint = inverse.conj().transpose(0, 2, 1)
        np.testing.assert_allclose(
            tape.gradient(gamma, h), -2 * adjoint @ inverse @ adjoint, rtol=1e-5
        )
    assert len(traced) == 1


def test_a_changed_option_or_a_subclass_is_not_served_from_that_graph():
    class WithNumpy(vp.THPPrecoder):
        def search(self, lower, symbols):
            return vp.SearchResult(tf.constant(0 * symbols.numpy()), symbols[:1], 0)

    s, h = reference.link(600, 2)
    assert not np.any(WithNumpy().precode(s, h, 0.1).perturbation)
    precoder = vp.MMSEPrecoder()
    precoder(s, h, 0.1)
    precoder.regularization = 0.0
    np.testing.assert_allclose(precoder(s, h, 0.1)[1], vp.ZFPrecoder()(s, h, 0.1)[1])


def test_a_variable_option_and_a_patched_class_get_their_own_graph(monkeypatch):
    s, h = reference.single(*reference.link(600, 2))
    first, second = vp.MMSEPrecoder(), vp.MMSEPrecoder()
    first.regularization, second.regularization = tf.Variable(1.0), tf.Variable(1.0)
    first(s, h, 0.1)
    first.regularization.assign(5.0)
    with tf.GradientTape() as tape:
        gamma = second(s, h, 0.1)[1]
    squares = np.linalg.svd(h, compute_uv=False) ** 2
    np.testing.assert_allclose(gamma, np.sum(squares / (squares + 0.2) ** 2, 1), rtol=1e-4)
    own, other = tape.gradient(gamma, [second.regularization, first.regularization])
    assert other is None and float(own) == pytest.approx(
        np.sum(-0.4 * squares / (squares + 0.2) ** 3), rel=1e-3
    )

    assert np.any(vp.FSEPrecoder().precode(s, h, 0.1).perturbation)
    monkeypatch.setattr(vp.FSEPrecoder, "search", lambda _, __, x: vp.SearchResult(0 * x, x[:1], 0))
    assert not np.any(vp.FSEPrecoder().precode(s, h, 0.1).perturbation)


def test_autograph_converts_a_user_s_link_without_a_complaint(monkeypatch):
    monkeypatch.setenv("AUTOGRAPH_STRICT_CONVERSION", "1")  # It raises where it would warn.
    mapper, precoder, channel = vp.QAMMapper(), vp.THPPrecoder(), vp.FlatChannel(seed=1)
    receiver, demapper = vp.ModuloReceiver(), vp.ModuloDemapper(hard_out=True)

    @tf.function
    def link(bits, h):
        x, gamma = precoder(mapper(bits), h, 1e-4)
        return demapper(*receiver(channel(x, h, 1e-4), gamma, 1e-4))

    bits = np.array([[0, 1, 1, 0]], np.float32)
    assert link(bits, np.eye(2, dtype=np.complex64)[None]).numpy().tolist() == bits.tolist()
