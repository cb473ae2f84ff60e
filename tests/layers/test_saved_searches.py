"""A search with fixed arguments, in a saved model."""

import collections
import functools
import pickle

import keras
import numpy as np
import pytest

import vp_sionna as vp
from tests import reference
from vp_sionna.spec.names import Definition

pytestmark = pytest.mark.usefixtures("untraced")
Pair = collections.namedtuple("Pair", "first second")


def constant(lower, symbols, tau, n, extra=None):
    return np.full(symbols.shape, n)


def negated(inner, lower, symbols, tau):
    return -inner(lower, symbols, tau)


class Zeros:
    def __call__(self, lower, symbols, tau):
        return np.zeros(symbols.shape)


def saved_and_loaded(folder, *searches):
    inputs = [keras.Input(shape, dtype="complex64") for shape in ([2], [2, 2])]
    layers = [vp.FunctionPrecoder(search) for search in searches]
    keras.Model(inputs, [layer(*inputs, 0.1)[0] for layer in layers]).save(folder / "own.keras")
    model = keras.saving.load_model(
        folder / "own.keras", {"constant": constant, "negated": negated}
    )
    return [model.get_layer(layer.name) for layer in layers]


def definition(layer):
    return Definition.write("FunctionPrecoder", layer._description())


def test_partials_load_with_their_arguments_and_their_definitions(tmp_path):
    two = functools.partial(constant, n=2)
    named = functools.partial(constant, extra=5)
    named.__name__ = "mine"  # With an attribute, Python does not merge it into an outer partial.
    cases = [
        (two, 2, "search=constant n=2"),
        (two, 2, "search=constant n=2"),
        (functools.partial(two, n=np.int8(3)), 3, "search=constant n=3"),
        (functools.partial(negated, two), -2, "search=negated"),
        (functools.partial(named, n=1), 1, "search=mine n=1"),
    ]
    layers = saved_and_loaded(tmp_path, *(search for search, _, _ in cases))
    s, h = reference.single(*reference.link(3, 2))
    for layer, (_, shift, words) in zip(layers, cases, strict=True):
        np.testing.assert_array_equal(layer.precode(s, h, 0.1).perturbation, shift * (1 + 1j))
        assert definition(layer).startswith(f"FunctionPrecoder {words} num_bits_per_symbol=2")


def test_arguments_keep_their_types_and_digits(tmp_path):
    extra = [
        (1, (2.0, [True, None]), "constant"),
        {1: 2j, (0, 1): -np.inf, "class_name": "a", "config": {}},
        [np.float32(0.1), np.float64(1 / 3), np.bool_(True), np.complex64(1j), 2**70],
        [np.array([[1 + 2j]], np.complex64), np.array(3), np.zeros((0, 2), np.uint8)],
        [range(1, 9, 2), slice(None, 3), {4}, frozenset([5]), constant],
    ]
    (layer,) = saved_and_loaded(tmp_path, functools.partial(constant, n=0, extra=extra))
    assert repr(layer._function.callable.keywords["extra"]) == repr(extra)


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (functools.partial(constant, n=0, extra=[np.random.default_rng(0)]), "extra .* Generator"),
        (functools.partial(constant, n=0, extra=Pair(1, 2)), "extra of constant .* Pair"),
        (functools.partial(constant, n=0, extra=np.array([None])), "extra of constant .* ndarray"),
        (Zeros(), "the search cannot be saved.* Zeros"),
    ],
)
def test_what_cannot_be_saved_is_named_and_can_still_be_copied(tmp_path, search, message):
    with pytest.raises(TypeError, match=message):
        saved_and_loaded(tmp_path, search)
    layer = vp.FunctionPrecoder(search)
    assert definition(vp.FunctionPrecoder.from_config(layer.get_config())) == definition(layer)


def test_a_partial_that_cannot_be_saved_still_reaches_a_worker():
    layer = vp.FunctionPrecoder(functools.partial(constant, n=1, extra=float))
    assert pickle.loads(pickle.dumps(layer))._function.callable.keywords == {"n": 1, "extra": float}
