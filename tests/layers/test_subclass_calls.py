"""`precode` sends what a subclass's call sends, and an inherited search keeps its speed."""

import numpy as np
import pytest
import tensorflow as tf

import vp_sionna as vp
from tests import reference
from vp_sionna.layers import building
from vp_sionna.precoding import pipeline
from vp_sionna.sampling.curve import Curve
from vp_sionna.spec.link import Link

S, H = reference.single(*reference.link(500, 2))  # Large enough to be traced at once.


class HalvesTheChannel(vp.THPPrecoder):
    def call(self, s, h, no=None, **keywords):
        return super().call(s, h / 2, no, **keywords)


class AsksForPrecode(vp.THPPrecoder):
    def call(self, s, h, no=None, **keywords):
        return self.precode(s, h / 2, no, **keywords)[:2]


class WrapsTheCall(vp.THPPrecoder):
    def __call__(self, s, h, no=None, **keywords):
        return self.precode(s, h / 2, no, **keywords)[:2]


def patched():
    layer = vp.THPPrecoder()
    layer.call = lambda s, h, no=None, **keywords: layer.precode(s, h / 2, no, **keywords)[:2]
    return layer


@pytest.mark.parametrize("make", [HalvesTheChannel, AsksForPrecode, WrapsTheCall, patched])
@pytest.mark.parametrize("noise", [{"no": 0.1}, {"user_no": np.float32([0.1, 0.3])}])
def test_precode_gives_what_an_overridden_call_sends(make, noise):
    expected, layer = vp.THPPrecoder().precode(S, H / 2, **noise), make()
    for ours, theirs in zip(layer.precode(S, H, **noise), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_allclose(layer(S, H, **noise)[0], expected.x, atol=1e-5)


def test_an_override_runs_once_when_its_method_is_called_or_traced_directly():
    expected, layer = vp.THPPrecoder()(S, H / 2, 0.1)[0], AsksForPrecode()
    for method in layer.call, tf.function(layer.call), tf.function(layer.precode):
        np.testing.assert_allclose(method(S, H, 0.1)[0], expected, atol=1e-5)


def test_precode_refuses_a_call_that_changes_its_parent_s_signal():
    class Backoff(vp.THPPrecoder):
        def call(self, s, h, no=None):
            x, gamma = super().call(s, h, no)
            return x / 2, 4 * gamma

    with pytest.raises(TypeError, match="Backoff overrides call.*call the layer instead"):
        Backoff().precode(S, H, 0.1)


class Mine(vp.FSEPrecoder):
    pass


@pytest.mark.parametrize("kind", [Mine, HalvesTheChannel])
def test_an_inherited_search_runs_as_a_graph_but_is_a_user_s_code_in_a_sweep(kind, monkeypatch):
    layer, eager_runs, precode = kind(), [], pipeline.precode

    def watched(*arguments, **flags):
        eager_runs.append(tf.executing_eagerly())
        return precode(*arguments, **flags)

    monkeypatch.setattr(pipeline, "precode", watched)
    for _ in range(3):
        layer(S, H, 0.1)
    assert eager_runs == [False]
    assert Curve.of(layer, Link(2, 2)).key is None


def test_only_the_first_call_looks_for_sublayers(monkeypatch):
    layer, walks = Mine(), []
    layer(S, H, 0.1)
    monkeypatch.setattr(building, "_sublayers", lambda layer: walks.append(layer) or [])
    layer(S, H, 0.1)
    assert walks == []


class OwnSearch(vp.THPPrecoder):
    is_linear = False

    def search(self, lower, symbols):
        return tf.zeros_like(symbols) if self.is_linear else super().search(lower, symbols)


class OwnOption(vp.THPPrecoder):
    is_linear = False
    num_candidates = property(lambda self: 1 if self.is_linear else None, lambda *_: None)


class OwnPeriod(vp.THPPrecoder):
    is_linear = False
    tau = property(lambda self: 1e6 if self.is_linear else 8**0.5)


@pytest.mark.parametrize("kind", [OwnSearch, OwnOption, OwnPeriod])
def test_a_subclass_s_state_is_not_frozen(kind):
    layer = kind()
    assert np.any(layer.precode(S, H, 0.01).perturbation)
    layer.is_linear = True
    assert not np.any(layer.precode(S, H, 0.01).perturbation)
