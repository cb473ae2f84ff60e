"""A subclass of a precoder holds weights and sublayers as any Keras layer does."""

import pickle

import cloudpickle
import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import reference
from tests.helpers import small_sweep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
register = keras.saving.register_keras_serializable("test_sublayers")
S, H = reference.single(*reference.link(40, 2))
NO = 0.01


def dense():
    return keras.layers.Dense(4, kernel_initializer=keras.initializers.RandomNormal(0, 0.1, 1))


def refined(layer, h):
    parts = layer(tf.concat([tf.math.real(h), tf.math.imag(h)], -1))
    return h + tf.complex(parts[..., :2], parts[..., 2:])


class MadeInInit(vp.THPPrecoder):
    def __init__(self, **options):
        super().__init__(**options)
        self.dense = dense()


class MadeInBuild(vp.THPPrecoder):
    def build(self, s_shape, h_shape):
        assert s_shape[-1] == 2 and h_shape[-2:] == (2, 2)
        self.dense = dense()


class UsedInCall:
    def call(self, s, h, no=None, training=False):
        return super().call(s, refined(self.dense, h), no)


class UsedInPrecode:
    def precode(self, s, h, no=None):
        return super().precode(s, refined(self.dense, h), no)


class UsedInSearch:
    def search(self, lower, symbols):
        offsets = tf.transpose(self.dense(tf.transpose(symbols)))
        return super().search(lower, symbols + 5 * offsets).perturbation


KINDS = [
    register(type(made.__name__ + used.__name__, (used, made), {"__module__": __name__}))
    for made in (MadeInInit, MadeInBuild)
    for used in (UsedInCall, UsedInPrecode, UsedInSearch)
]
globals().update({kind.__name__: kind for kind in KINDS})  # Pickle finds a class by its name.
each_kind = pytest.mark.parametrize("kind", KINDS)


def functional(layer):
    inputs = [keras.Input([2], dtype="complex64"), keras.Input([2, 2], dtype="complex64")]
    return keras.Model(inputs, layer(*inputs, NO))


def retrained(layer):
    """Give it weights that no new instance has, and return what it then sends."""
    before = layer(S, H, NO)[0]
    layer.set_weights([0.1 - 2 * weight for weight in layer.get_weights()])
    after = layer(S, H, NO)[0]
    assert not np.allclose(before, after)
    return after


@each_kind
def test_a_functional_model_has_its_weights_and_loads_them(kind, tmp_path):
    layer = kind()
    assert not layer.built
    model = functional(layer)
    assert [tuple(x.shape) for x in model.trainable_weights] == [(4, 4), (4,)]
    x = retrained(layer)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    np.testing.assert_allclose(loaded([S, H])[0], x, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS[2:4])
def test_a_link_model_builds_it_and_loads_its_weights(kind, tmp_path):
    model = vp.DownlinkModel(kind(), 2, 2)
    model(4, 10.0)
    x = retrained(model.precoder)
    model.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    np.testing.assert_allclose(loaded.precoder(S, H, NO)[0], x, atol=1e-5)


@each_kind
def test_precode_builds_it_and_a_pickle_has_its_weights(kind):
    layer = pickle.loads(pickle.dumps(kind()))
    sent = layer.precode(S, H, NO)
    np.testing.assert_allclose(sent.x, layer(S, H, NO)[0], atol=1e-5)
    x = retrained(layer)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(layer))(S, H, NO)[0], x, atol=1e-5)


def test_a_script_s_class_is_pickled_with_nested_sublayers_and_its_own_weight():
    class Nested(vp.THPPrecoder):
        def build(self, shape):
            self.gain = self.add_weight(shape=shape[-1:], initializer="ones")
            self._parts = {"network": keras.Sequential([dense(), dense()])}

        def precode(self, s, h, no=None):
            h = refined(self._parts["network"], h) * tf.complex(self.gain, 0.0)
            return super().precode(s, h, no)

    layer = Nested()
    x = retrained(layer)
    copy = pickle.loads(cloudpickle.dumps(layer))
    assert len(copy.trainable_weights) == 5
    np.testing.assert_allclose(copy(S, H, NO)[0], x, atol=1e-5)


def test_a_first_call_that_is_refused_leaves_no_trace():
    layer = KINDS[2]()
    with pytest.raises(ValueError, match="users"):
        layer(np.ones((40, 3), "complex64"), H, NO)
    x = retrained(layer)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(layer))(S, H, NO)[0], x, atol=1e-5)


def test_fit_takes_the_step_that_the_parent_s_gradient_gives():
    inputs = [keras.Input([2], dtype="complex64"), keras.Input([2, 2], dtype="complex64")]
    model = keras.Model(inputs, KINDS[3]()(*inputs, NO, training=True)[1])
    twin = dense()
    with tf.GradientTape() as tape:
        loss = tf.reduce_mean(vp.THPPrecoder()(S, refined(twin, H), NO)[1])
    steps = tape.gradient(loss, twin.weights)

    model.compile(keras.optimizers.SGD(0.01), "mae", jit_compile=False)
    model.fit([S, H], np.zeros(40), batch_size=40, verbose=0)
    for ours, start, step in zip(model.get_weights(), twin.get_weights(), steps, strict=True):
        assert np.abs(step).max() > 0.01
        np.testing.assert_allclose(ours, start - 0.01 * step, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the channel that")
@pytest.mark.parametrize(
    "kind",
    [KINDS[5], *(pytest.param(x, marks=pytest.mark.system) for x in KINDS[:2])],
)
def test_a_sweep_builds_it_and_counts_as_for_a_built_one(kind):
    curves = {"new": kind(), "built": kind(), "parent": "thp"}
    curves["built"](S, H, NO)
    new, built, parent = small_sweep(curves, 10, rel_error=0, max_vectors=500).rows
    assert new.tally == built.tally != parent.tally


@pytest.mark.system
def test_workers_get_the_weights_that_the_sweep_has_built():
    class Unseeded(vp.THPPrecoder):
        def build(self, shape):
            self.dense = keras.layers.Dense(4)

        def search(self, lower, symbols):
            offsets = tf.transpose(self.dense(tf.transpose(symbols)))
            return super().search(lower, symbols + offsets).perturbation

    keras.utils.set_random_seed(1)
    layer, short = Unseeded(), {"snr_db": 10, "rel_error": 0, "max_vectors": 1000}
    (remote,) = small_sweep(layer, workers=1, **short).rows
    assert remote.tally == pytest.approx(small_sweep(layer, **short).rows[0].tally)


def test_a_sweep_takes_an_option_that_build_sets():
    class Learned(vp.MMSEPrecoder):
        def build(self, shape):
            self.regularization = self.add_weight((), keras.initializers.Constant(3))

    curves = [Learned(), "mmse:regularization=3"]
    learned, fixed = small_sweep(curves, 10, rel_error=0, max_vectors=500).rows
    assert learned.regularization == 3 and learned.tally == pytest.approx(fixed.tally, rel=1e-5)


@pytest.mark.system
@pytest.mark.parametrize("kind", KINDS[2::3])
def test_an_ofdm_model_builds_it_and_loads_its_weights(kind, tmp_path):
    grid = phy.ofdm.ResourceGrid(1, 40, 15e3, 1, 2)
    layer = vp.OFDMPrecoder(grid, phy.mimo.StreamManagement(np.ones([2, 1], int), 2), kind())
    x, h = np.reshape(np.transpose(S), [1, 1, 2, 1, 40]), np.moveaxis(H, 0, -1)
    h = h.reshape([1, 2, 1, 1, 2, 1, 40])
    inputs = [keras.Input(value.shape[1:], dtype="complex64") for value in (x, h)]
    model = keras.Model(inputs, layer(*inputs, NO))
    assert len(model.trainable_weights) == 2
    flat = retrained(layer.precoder)
    model.save(tmp_path / "ofdm.keras")
    sent, _ = keras.saving.load_model(tmp_path / "ofdm.keras")([x, h])
    np.testing.assert_allclose(np.transpose(sent[0, 0, :, 0]), flat, atol=1e-4)


def test_a_subclass_of_another_layer_is_built_too():
    class Scaled(vp.QAMMapper):
        def build(self, shape):
            self.gain = self.add_weight(shape=(), initializer=keras.initializers.Constant(2))

        def call(self, bits):
            return super().call(bits) * tf.complex(self.gain, 0.0)

    np.testing.assert_allclose(Scaled()(np.zeros((1, 2))), [[2**0.5 * (1 + 1j)]], rtol=1e-6)


def test_a_layer_with_nothing_to_build_is_built_and_may_get_a_weight_after_a_call():
    class Mine(vp.THPPrecoder):
        pass

    layer = Mine()
    assert layer.built
    layer(S, H, NO)
    layer.regularization = layer.add_weight(shape=(), initializer="ones")
    assert len(layer.trainable_weights) == 1
