"""Some libraries enable TensorFlow's NumPy behaviour for the whole process."""

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import ops

import vp_sionna as vp
from tests import reference
from tests.combinations.cases import Case
from tests.combinations.layer_calls import flat_calls, ofdm_calls
from tests.helpers import small_sweep, tallies
from vp_sionna.backend import graphs

SHORT = {"snr_db": 10, "rel_error": 0, "max_vectors": 1000}
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def enable(monkeypatch):
    """Enables it until the test ends. Graphs that were traced without it are dropped."""
    monkeypatch.setattr(ops, "_dtype_conversion_mode", ops._dtype_conversion_mode)
    monkeypatch.setattr(ops, "_numpy_style_slicing", ops._numpy_style_slicing)
    attributes = dict(vars(tf.Tensor))

    def enable():
        graphs.shared_graphs.clear()
        tf.experimental.numpy.experimental_enable_numpy_behavior()

    yield enable
    # It also gives tensors methods such as `reshape`, which NumPy would call in later tests.
    for name, value in list(vars(tf.Tensor).items()):
        if name not in attributes:
            delattr(tf.Tensor, name)
        elif value is not attributes[name]:
            setattr(tf.Tensor, name, attributes[name])


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"precoders": "thp", "mode": "xla"}, marks=pytest.mark.system),
        pytest.param(
            {"precoders": "thp:reduction=lll", "sampling": "importance"}, marks=pytest.mark.system
        ),
        {"precoders": "mmse:normalization=block,receiver=shaped", "block_length": 8, "rate": True},
    ],
)
def test_a_sweep_has_the_same_counts(enable, options):
    expected = tallies(small_sweep(**options, **SHORT))
    enable()
    assert tallies(small_sweep(**options, **SHORT)) == expected
    assert (tf.ones(1) * np.ones(1)).dtype == tf.float64  # It is still enabled.


@pytest.mark.usefixtures("untraced")
def test_every_layer_and_function_gives_the_same(enable):
    options = {"normalization": "block", "receiver": "shaped", "ordering": "sorted"}
    link = {"num_users": 2, "num_antennas": 2, "block_length": 8}
    case = Case("fse", options, link, 12, (), "plain", "graph", "", 1)
    calls = [x[:2] for x in flat_calls(case) + ofdm_calls(case) if x.unit_noise is None]
    h = reference.single(*reference.link(5, 2))[1]
    calls += [(vp.sum_capacity, (h, 0.1)), (vp.effective_sinr, (np.full((3, 8), 2.5, "f"), 2))]
    expected = [function(*inputs) for function, inputs in calls]
    enable()
    found = [function(*inputs) for function, inputs in calls]
    for ours, theirs in zip(tf.nest.flatten(found), tf.nest.flatten(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_users_own_code_may_rely_on_it(enable):
    class Own(vp.THPPrecoder):
        def search(self, lower, symbols):
            assert (symbols * np.ones(1)).dtype == tf.float64
            return super().search(lower, symbols[np.arange(len(lower))])

    def model(batch_size, no):
        bits = tf.ones([batch_size, 4], tf.int32) * 1.0
        return bits, bits * np.array([1, 1, 1, 0])

    enable()
    own, built_in, counted = small_sweep([Own(), "thp", model], **SHORT).rows
    assert own.tally == built_in.tally and counted.ber == 0.25
