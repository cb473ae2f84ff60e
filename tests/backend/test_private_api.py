"""A TensorFlow that lacks a private name gives the same counts or a clear error."""

import re
import sys
import types
from pathlib import Path

import pytest
import tensorflow as tf
from tensorflow.python.eager.polymorphic_function import attributes
from tensorflow.python.framework import ops

import vp_sionna as vp
from tests.helpers import small_sweep, tallies
from vp_sionna.backend import graphs, private_api

XLA_OPS = "tensorflow.compiler.tf2xla.ops.gen_xla_ops"
SWITCHES = ["_dtype_conversion_mode", "_numpy_style_slicing", "PromoMode"]


def counts(precoder="thp", **options):
    return tallies(small_sweep(precoder, 10, rel_error=0, max_vectors=500, **options))


@pytest.fixture
def forget_graphs(monkeypatch):
    """Hides the graphs traced so far until the test ends, as later tests will want them."""
    return lambda: monkeypatch.setattr(graphs.shared_graphs, "_graphs", {})


def hide_switch(monkeypatch, name):
    """TensorFlow's own code keeps the real module, as it would follow a renaming."""
    renamed = types.ModuleType(ops.__name__)
    vars(renamed).update({key: x for key, x in vars(ops).items() if key != name})
    monkeypatch.setitem(sys.modules, ops.__name__, renamed)


def test_without_the_test_for_xla_no_graph_is_traced(monkeypatch, forget_graphs):
    forget_graphs()
    monkeypatch.delattr(tf.__internal__, "get_enclosing_xla_context")
    with pytest.raises(ImportError, match="lacks .*get_enclosing_xla_context.*pip install"):
        counts()


@pytest.mark.parametrize("stand_in", [None, types.ModuleType(XLA_OPS)], ids=["module", "function"])
def test_without_the_barrier_nothing_is_compiled(monkeypatch, forget_graphs, stand_in):
    expected = counts()
    monkeypatch.setitem(sys.modules, XLA_OPS, stand_in)
    forget_graphs()
    with pytest.raises(ImportError, match='lacks xla_optimization_barrier.*mode="graph"'):
        counts(mode="xla")
    if stand_in is None:
        assert counts() == expected


@pytest.mark.system
def test_without_noinline_the_counts_are_the_same(monkeypatch, forget_graphs):
    def is_marked():
        return (
            "_noinline"
            in private_api.function_kept_whole(tf.sin).get_concrete_function(1.0).function_def.attr
        )

    expected = counts("qrdm")
    assert is_marked()
    allowed = attributes.POLYMORPHIC_FUNCTION_ALLOWLIST - {"_noinline"}
    monkeypatch.setattr(attributes, "POLYMORPHIC_FUNCTION_ALLOWLIST", allowed)
    forget_graphs()
    assert not is_marked() and counts("qrdm") == expected


def test_without_external_captures_the_error_names_a_way_around(monkeypatch):
    graph = tf.function(lambda: 1.0).get_concrete_function()
    monkeypatch.delattr(type(graph), "set_external_captures")
    with pytest.raises(ImportError, match='lacks .*set_external_captures.*mode="graph"'):
        private_api.replace_captures(graph, [])


@pytest.mark.parametrize("name", SWITCHES)
def test_without_a_switch_only_numpy_behaviour_is_refused(monkeypatch, name):
    expected = counts()
    # Earlier tests may have enabled it. The process is then put back as if they had not.
    monkeypatch.delattr(tf.Tensor, "astype", raising=False)
    for switch in SWITCHES[:2]:
        monkeypatch.setattr(ops, switch, getattr(ops, switch))
    hide_switch(monkeypatch, name)
    assert counts() == expected

    monkeypatch.setattr(tf.Tensor, "astype", tf.cast, raising=False)
    with pytest.raises(ImportError, match=f"{name}.*experimental_enable_numpy_behavior"):
        counts()


def test_no_other_file_uses_a_private_part():
    private = re.compile(r"tensorflow\.(python|compiler)|__internal__|keras\.src")
    root = Path(vp.__file__).parent
    users = [path.name for path in root.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == ["private_api.py"]
