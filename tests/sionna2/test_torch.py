"""Runs in the environment of `make test-sionna2`, with real Sionna 2."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import vp_sionna as vp
from tests import reference

torch = pytest.importorskip("torch")
ROOT = Path(__file__).parents[2]


def test_the_links_give_the_results_of_sionna_1(tmp_path):
    from tests.sionna2 import links

    subprocess.run([os.environ["SIONNA_1_PYTHON"], links.__file__, tmp_path / "1.npz"], check=True)
    theirs, ours = np.load(tmp_path / "1.npz"), links.run()
    assert links.IS_TORCH
    np.testing.assert_array_equal(ours["decoded"], theirs["decoded"])
    for name in "flat_llr", "llr":
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-2, atol=1e-2)
    assert np.mean(ours["decoded"] != ours["bits"]) < 0.01
    assert np.mean((ours["flat_llr"] > 0) != ours["flat_bits"]) < 0.01


def test_gradients_match_finite_differences():
    s, h = (torch.tensor(x) for x in reference.link(2, 2, 3))
    no = torch.tensor(0.05, dtype=torch.float64)
    inputs = [x.requires_grad_() for x in (s, h, no)]
    assert torch.autograd.gradcheck(vp.to_torch(vp.FSEPrecoder()), inputs)


def test_a_layer_s_weights_are_parameters():
    class Tuned(vp.MMSEPrecoder):
        def __init__(self):
            super().__init__()
            self.factor = self.add_weight(shape=(), initializer="ones")

        def call(self, s, h, no):
            return super().call(s, h, no * self.factor)

    module, s = vp.to_torch(Tuned()), torch.full((1,), (1 + 1j) / 2**0.5)
    _, gamma = module(s, torch.ones(1, 1, dtype=torch.complex64), 1.0)
    gamma.backward()
    # gamma = (1 + factor)^-2
    assert float(next(module.parameters()).grad) == pytest.approx(-0.25)


def test_aligned_tensors_cross_without_a_copy_and_awkward_ones_with_one():
    import keras

    identity = vp.to_torch(keras.layers.Identity())
    whole = torch.randn(64, 3, dtype=torch.complex64)
    assert identity(whole).data_ptr() == whole.data_ptr()
    for view in whole[1:], whole.T, whole.conj(), whole[:1].T, whole[:1].expand(5, 3), whole[0, 0]:
        assert torch.equal(identity(view), view.resolve_conj())


def test_a_device_that_tensorflow_cannot_see_is_named():
    with pytest.raises(ValueError, match="on meta, which TensorFlow cannot see.*config.device"):
        vp.to_torch(vp.ModuloDemapper())(torch.ones(2, dtype=torch.complex64, device="meta"), 0.1)


def test_the_guide_s_example_runs_and_sweeps_need_no_sionna_1():
    page = {}
    for block in re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs/sionna2.md").read_text(), re.S | re.M
    ):
        exec(block, page)
    assert page["h"].grad.abs().sum() > 0
    assert vp.sweep("thp", 0, num_users=2, mode="graph", progress=False).rows[0].stop == "precision"
    with pytest.raises(ImportError, match="found Sionna 2.*to_torch"):
        vp.DownlinkModel(vp.FSEPrecoder())


def test_return_power_gives_the_block_s_mean_power():
    rng = np.random.default_rng(0)
    s, h = reference.symbols(rng, (3, 16, 2), 2), reference.complex_normal(rng, 3, 1, 2, 2)
    layer = vp.THPPrecoder(normalization="block", receiver="shaped")
    inputs = torch.tensor(s), torch.tensor(h, requires_grad=True), 0.1
    x, _, _, power = vp.to_torch(layer)(*inputs, return_interference=True, return_power=True)
    perturbed = s + layer.tau * layer.precode(s, h, 0.1).perturbation.numpy()
    np.testing.assert_allclose(power.detach()[:, 0], np.mean(abs(perturbed) ** 2, 1))
    (x.real.sum() + power.sum()).backward()
    assert inputs[1].grad.isfinite().all()
