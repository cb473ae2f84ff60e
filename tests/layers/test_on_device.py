"""An eager call of a layer leaves batch-sized tensors on the device, also to check them."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from sionna import phy
from tensorflow.python.framework import ops

import vp_sionna as vp
from tests import reference
from tests.gpu_kernels import on_the_host
from vp_sionna.layers.inputs import real_input
from vp_sionna.spec.names import Spec

BATCH, BLOCK = 130, 8
NAMES = ["mmse", "fse:mode=table", "qrdm:ordering=sorted", "se:reduction=lll"]
NAMES += ["thp:normalization=block,receiver=shaped,power_allocation=balanced"]
pytestmark = pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="no GPU kernels to read")


def flat_link(name):
    precoder = Spec.parse(name).build({})
    receiver = vp.ModuloReceiver(modulo=precoder.modulo)
    channel, error = vp.FlatChannel(), vp.CSIError(20)

    def link(bits, h, no):
        sent = precoder.precode(vp.QAMMapper()(bits), error(h), no, user_gains=bits[..., :2] + 1)
        z, no_eff = receiver(channel(sent.x, h, no), sent.gamma, no, sent.user_interference)
        if precoder.receiver == "shaped":
            return vp.ShapedDemapper()(z, no_eff, sent.power)
        return vp.ModuloDemapper(modulo=precoder.modulo)(z, no_eff)

    h = reference.single(*reference.link(BATCH, 2))[1][:, None]
    return link, (tf.zeros([BATCH, BLOCK, 4]), tf.constant(h), tf.fill([BATCH, BLOCK], 0.1))


def ofdm_link(receiver):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1, 3]}
    grid = phy.ofdm.ResourceGrid(5, 8, 30e3, num_streams_per_tx=2, **pilots)
    streams = phy.mimo.StreamManagement(np.ones([2, 1], int), 2)
    thp = vp.THPPrecoder(normalization="block", receiver=receiver)
    layers = vp.OFDMPrecoder(grid, streams, thp), vp.OFDMModuloReceiver(grid, streams, thp)

    def link(x, h):
        sent = layers[0](x, h, 0.1)[0]
        return layers[1](tf.reduce_sum(h * sent[:, None, None], [3, 4]), 0.1)

    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.QAMSource(2)([BATCH, 1, 2, 24]))
    return link, (x, phy.utils.complex_normal([BATCH, 2, 1, 1, 2, 1, 8]))


@pytest.mark.system
@pytest.mark.parametrize("name", [*NAMES, "classic", "shaped"])
def test_no_batch_is_copied_to_the_host_and_no_kernel_keeps_one_there(monkeypatch, name):
    link, inputs = flat_link(name) if name in NAMES else ofdm_link(name)
    copied, copy = [0], ops.EagerTensor._numpy
    with monkeypatch.context() as patch:
        noting = lambda x: copied.append(x.shape.num_elements()) or copy(x)  # noqa: E731
        patch.setattr(ops._EagerTensorBase, "_numpy", noting)
        link(*inputs)
    assert 0 < max(copied) <= 512  # The symbols of 256 vectors are looked at.
    specs = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in inputs]
    assert not on_the_host(tf.function(link).get_concrete_function(*specs).graph)


@given(st.lists(st.floats(), min_size=1, max_size=4))
def test_the_extremes_of_a_large_input_show_what_its_entries_would(entries):
    entries = np.array([x if abs(x) > 1e-300 or x != x else 0.0 for x in entries])
    _, extremes = real_input("no", tf.constant(np.resize(entries, 200)), "variance")
    faults = [
        np.isnan,
        np.isinf,
        lambda x: x < 0,
        lambda x: x <= 0,
        lambda x: (x > 0) & (x < 1e-38),
        lambda x: np.isfinite(x) & (x > 1e38),
        lambda x: ~np.isin(x, (0, 1)),
    ]
    assert [fault(extremes).any() for fault in faults] == [fault(entries).any() for fault in faults]
