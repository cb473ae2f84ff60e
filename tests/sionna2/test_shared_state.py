"""What a layer and its module have in common, and what they must not."""

import copy
import io
import warnings
from types import SimpleNamespace

import keras
import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference

torch = pytest.importorskip("torch")
S, H = torch.full((1,), (1 + 1j) / 2**0.5), torch.ones(1, 1, dtype=torch.complex64)


class Tuned(vp.MMSEPrecoder):
    """On S and H at no = 1, gamma = (1 + factor + offset)^-2."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.factor = self.add_weight(shape=(), initializer="ones")
        self.offset = self.add_weight(shape=(), initializer="zeros", trainable=False)

    def call(self, s, h, no):
        return super().call(s, h, no * (self.factor + self.offset))


def assert_weights(module, layer, factor, offset):
    """The layer comes first, so that no use of the module can have mended it."""
    gamma = (1 + factor + offset) ** -2
    assert layer.get_weights() == pytest.approx([factor, offset])
    assert float(layer(S.numpy(), H.numpy(), 1.0)[1]) == pytest.approx(gamma, rel=1e-5)
    assert [float(x) for x in module.state_dict().values()] == pytest.approx([offset, factor])
    assert module(S, H, 1.0)[1].item() == pytest.approx(gamma, rel=1e-5)


@pytest.fixture
def pair():
    layer = Tuned()
    return vp.to_torch(layer), layer


@pytest.mark.parametrize("assign", [False, True])
def test_a_loaded_state_reaches_the_layer(pair, assign):
    trained = Tuned()
    trained.set_weights([np.float32(2), np.float32(3)])
    state = torch.nn.Sequential(vp.to_torch(trained)).state_dict()
    torch.nn.Sequential(pair[0]).load_state_dict(state, assign=assign)
    assert_weights(*pair, 2, 3)


def test_a_state_of_trainable_weights_alone_loads(pair):
    pair[0].load_state_dict({"weights.0": torch.tensor(4.0)})
    assert_weights(*pair, 4, 0)
    state = pair[0].state_dict()
    del state["non_trainable_0"]
    with pytest.raises(RuntimeError, match="Missing key"):
        pair[0].load_state_dict(state)


def test_steps_of_either_library_add_up(pair):
    module, layer = pair
    (parameter,) = module.parameters()
    optimizer = torch.optim.SGD([parameter], 1)
    module(S, H, 1.0)[1].backward()  # -2 (1 + 1)^-3
    optimizer.step()
    assert_weights(*pair, 1.25, 0)
    layer.set_weights([np.float32(2), np.float32(1)])
    assert parameter.item() == 2
    keras.optimizers.SGD(1.0).apply([tf.constant(-1.0)], [layer.factor])
    optimizer.step()
    assert_weights(*pair, 3.25, 1)
    torch.nn.init.constant_(parameter, 5)
    module.non_trainable_0.fill_(2)
    assert_weights(*pair, 5, 2)
    tf.function(lambda: layer.factor.assign(1.0) * 1)()
    assert next(torch.nn.Sequential(module).parameters()).item() == 1


def test_a_weight_that_tensorflow_gathers_from_is_trained():
    layer = keras.layers.Embedding(3, 1, embeddings_initializer="zeros")
    layer.build()
    module = vp.to_torch(layer)
    optimizer = torch.optim.SGD(module.parameters(), 1)
    for _ in range(2):
        optimizer.zero_grad()
        module(torch.tensor([1, 1, 2])).sum().backward()
        optimizer.step()
    assert layer.get_weights()[0].ravel().tolist() == [0, -4, -2]


def test_two_modules_of_a_layer_have_one_parameter(pair):
    other = vp.to_torch(pair[1])
    assert other.weights[0] is pair[0].weights[0]
    other.load_state_dict({"weights.0": torch.tensor(4.0)}, assign=True)
    assert_weights(*pair, 4, 0)


def saved_and_loaded(module):
    torch.save(module, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("clone", [copy.deepcopy, saved_and_loaded])
def test_a_copy_has_one_set_of_weights_of_its_own(pair, clone):
    pair[1].set_weights([np.float32(2), np.float32(3)])
    twin = clone(pair[0])
    torch.nn.init.constant_(twin.weights[0], 7)
    assert_weights(twin, twin.layer, 7, 3)
    assert_weights(*pair, 2, 3)


def test_weights_lent_for_one_call_do_not_stay(pair):
    lent = torch.tensor(3.0, requires_grad=True)
    torch.func.functional_call(pair[0], {"weights.0": lent}, (S, H, 1.0))[1].backward()
    assert lent.grad.item() == pytest.approx(-2 / 4**3)
    assert_weights(*pair, 1, 0)


def test_weights_of_another_type_or_frozen_late_are_refused(pair):
    with pytest.raises(TypeError, match="float32 in the layer.*float64"):
        pair[0].double()(S, H, 1.0)
    pair[1].trainable = False
    with pytest.raises(ValueError, match="frozen weights since to_torch"):
        pair[0].float()(S, H, 1.0)


def test_train_and_eval_reach_the_layer_and_its_statistics_come_back():
    layer = keras.layers.BatchNormalization(momentum=0.5, epsilon=0)
    layer.build((None, 1))
    module, x = vp.to_torch(layer), torch.tensor([[1.0], [7.0]])
    with torch.inference_mode():
        assert module.train()(x).ravel().tolist() == pytest.approx([-1, 1])
    assert [buffer.item() for buffer in module.buffers()] == [2, 5]
    for y in module(x, training=False), module.eval()(x):
        assert y.ravel().tolist() == pytest.approx([-(5**-0.5), 5**0.5])


def test_train_and_eval_reach_the_layers_within_precode():
    class Dropping(vp.ZFPrecoder):
        def precode(self, s, h, no=None):
            return keras.layers.Dropout(0.5, seed=0)(tf.ones(50))

    module = vp.to_torch(Dropping())
    assert set(module.train().precode(S, H).tolist()) == {0, 2}
    assert set(module.eval().precode(S, H).tolist()) == {1}


@pytest.mark.parametrize(
    ("precoder", "receiver_bits", "demapper_bits", "message"),
    [
        (vp.THPPrecoder, 4, 4, None),
        (vp.THPPrecoder, 2, 2, "ModuloReceiver is set for QPSK"),
        (vp.THPPrecoder, 4, 2, "ModuloDemapper is set for QPSK"),
        (vp.MMSEPrecoder, 4, 4, "the precoder is linear"),
    ],
)
def test_mismatches_are_warned_of(precoder, receiver_bits, demapper_bits, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        s = (S * 0.2**0.5).requires_grad_()
        x, gamma = vp.to_torch(precoder(num_bits_per_symbol=4))(s, H, 0.1)
        received = vp.to_torch(vp.ModuloReceiver(receiver_bits))(x, gamma, 0.1)
        vp.to_torch(vp.ModuloDemapper(demapper_bits))(*received)
    found = [str(x.message) for x in caught if x.category is UserWarning]
    assert [message in text for text in found] == [True] * bool(message)
    torch.save(gamma, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True) == gamma


def test_outputs_changed_in_place_harm_nothing():
    s, h = (torch.tensor(x) for x in reference.link(1, 2))
    module, first = vp.to_torch(vp.THPPrecoder()), None
    for _ in range(14):  # Later calls run as a graph, which has constants.
        sent = module.precode(s[0], h[0], 0.1)
        first = first or [x.clone() for x in sent]
        for own, expected in zip(sent, first):
            torch.testing.assert_close(own, expected)
            own.fill_(1)
    x = torch.tensor([1.0], requires_grad=True)
    vp.to_torch(keras.layers.Activation("exponential"))(x).mul_(3).backward()
    assert x.grad.item() == pytest.approx(3 * np.e)


@pytest.mark.parametrize("outer", [torch.sum, torch.square])
def test_second_derivatives_raise(outer):
    module, no = vp.to_torch(vp.MMSEPrecoder()), torch.tensor(1.0, requires_grad=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda no: outer(module(S, H, no)[1]), no)
    (slope,) = torch.autograd.grad(module(S, H, no)[1] + no**2, no, create_graph=True)
    assert slope.item() == pytest.approx(2 - 0.25)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        slope.backward()


@pytest.mark.parametrize(
    ("visible", "num_logical", "usable"),
    [([0, 1], 2, [0, 1]), ([1], 1, []), ([2, 0], 2, [0]), ([0, 1], 3, [0]), ([0], 2, [0])],
)
def test_a_gpu_is_used_only_if_both_libraries_give_it_one_number(
    monkeypatch, visible, num_logical, usable
):
    from vp_sionna.layers.torch.module import _device_name

    gpus = [SimpleNamespace(name=f"/physical_device:GPU:{number}") for number in visible]
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda _: gpus)
    monkeypatch.setattr(tf.config, "list_logical_devices", lambda _: [None] * num_logical)
    for number in range(3):
        if number in usable:
            assert _device_name(torch.device("cuda", number)) == f"/GPU:{number}"
        else:
            with pytest.raises(ValueError, match=f"cuda:{number}.*CUDA_VISIBLE_DEVICES"):
                _device_name(torch.device("cuda", number))
