"""The shaped link as a functional Keras model."""

import keras
import numpy as np
import pytest

import vp_sionna as vp
from tests import reference

pytestmark = pytest.mark.usefixtures("untraced")
SHAPED = {"normalization": "block", "receiver": "shaped"}
RNG = np.random.default_rng(0)
S, H = reference.symbols(RNG, (6, 16, 2), 2), reference.complex_normal(RNG, 6, 1, 2, 2)
BITS = RNG.integers(0, 2, (6, 16, 4)).astype("float32")


class NoSearch(vp.Precoder):
    def search(self, lower, symbols):
        return 0 * symbols


class PassesOn(vp.THPPrecoder):
    def call(self, s, h, no, **kwargs):
        return super().call(s, h, no, **kwargs)


class OwnPrecode(vp.THPPrecoder):
    def precode(self, s, h, no):
        return super().precode(s, h, 2 * no)


def symbolic_inputs():
    return keras.Input((16, 2), dtype="complex128"), keras.Input((1, 2, 2), dtype="complex128")


@pytest.mark.parametrize("kind", [vp.FSEPrecoder, NoSearch, PassesOn, OwnPrecode])
def test_the_last_output_is_the_block_s_mean_power(kind):
    precoder, inputs = kind(**SHAPED), symbolic_inputs()
    outputs = precoder(*inputs, 0.1, return_power=True)
    _, _, power = keras.Model(inputs, outputs)([S, H])
    perturbed = S + precoder.tau * precoder.precode(S, H, 0.1).perturbation.numpy()
    expected = np.mean(abs(perturbed) ** 2, 1, keepdims=True).repeat(16, 1)
    np.testing.assert_allclose(power, expected, strict=True)
    assert (outputs[-1].shape, outputs[-1].dtype) == ((None, 16, 2), "float64")


@pytest.mark.parametrize("precoder", [vp.THPPrecoder(), vp.MMSEPrecoder(**SHAPED)])
def test_other_links_give_a_power_of_the_same_shape(precoder):
    assert precoder(S, H, 0.1, return_power=True)[-1].shape == S.shape


def test_precode_on_keras_tensors_names_the_keyword():
    s, h = symbolic_inputs()
    for inputs in (s, h, 0.1), (S, H, keras.Input((1,))):
        with pytest.raises(ValueError, match="return_power=True"):
            vp.FSEPrecoder(**SHAPED).precode(*inputs)


def test_a_precode_without_a_power_is_named():
    class Powerless(vp.THPPrecoder):
        def precode(self, s, h, no):
            return super().precode(s, h, no)._replace(power=None)

    with pytest.raises(ValueError, match=r"Powerless\.precode gives None"):
        Powerless(**SHAPED)(S, H, 0.1, return_power=True)


def test_a_call_without_the_keyword_is_named():
    class Fixed(vp.THPPrecoder):
        def call(self, s, h, no):
            return super().call(s, h, no)

    with pytest.raises(TypeError, match=r"Fixed\.call does not take return_power.*\*\*kwargs"):
        Fixed(**SHAPED)(*symbolic_inputs(), 0.1, return_power=True)


def test_the_link_builds_trains_and_saves(tmp_path):
    keras.utils.set_random_seed(0)
    bits, h = keras.Input((16, 4)), keras.Input((1, 2, 2), dtype="complex64")
    # A weight before the precoder is reached only through the link's gradients.
    assumed = keras.layers.Dense(1, "softplus", kernel_initializer="zeros", use_bias=False)
    no = keras.ops.mean(assumed(bits), (1, 2))[:, None] / 20
    x, gamma, interference, power = vp.THPPrecoder(**SHAPED)(
        vp.QAMMapper()(bits), h, no, return_interference=True, return_power=True
    )
    y = vp.FlatChannel()(x, h, 0.0)
    z, no_eff = vp.ModuloReceiver(modulo=False)(y, gamma, 0.1, interference)
    link = keras.Model([bits, h], vp.ShapedDemapper()(z, no_eff, power))

    data, loss = [BITS, H.astype("complex64")], keras.losses.BinaryCrossentropy(from_logits=True)
    link.compile(keras.optimizers.SGD(1.0), loss, run_eagerly=True)
    losses = link.fit(data, BITS, epochs=2, verbose=0).history["loss"]
    assert losses[1] < losses[0]
    link.save(tmp_path / "link.keras")
    llrs = keras.saving.load_model(tmp_path / "link.keras")(data).numpy()
    np.testing.assert_array_equal(llrs, link(data))
    assert np.mean((llrs > 0) != BITS) < 0.05
