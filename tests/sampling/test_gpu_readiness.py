import numpy as np
import pytest
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests import reference
from tests.gpu_kernels import gpu_kernel, has_xla_kernel, on_the_host
from tests.helpers import small_sweep
from vp_sionna.backend import graphs, slices
from vp_sionna.sampling import long_run
from vp_sionna.spec.measures import ErrorCounts

SPECS = ["zf", "mmse", "thp", "fse", "fse:mode=table", "qrdm", "qrdm:T=3,M=40", "se"]
SPECS += [f"{name}:ordering=sorted" for name in ("fse", "qrdm")] + ["fse:reduction=lll"]
SHAPED = "thp:normalization=block,receiver=shaped,power_allocation=balanced"
RATES = {"block_length": 8, "measure": ["rate", "capacity"]}
# Solver calls, host callbacks, and all that TF32 can round.
FORBIDDEN = ("Qr", "Svd", "Cholesky", "Matrix", "PyFunc", "MatMul", "Einsum", "Conv", "Dot")
pytestmark = pytest.mark.system


def nodes_of(step):
    graph = step.graph.as_graph_def()
    return [*graph.node, *(node for body in graph.library.function for node in body.node_def)]


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this build registers no GPU kernels")
@pytest.mark.parametrize("precision", ["single", "double"])
def test_every_step_stays_on_the_gpu_and_has_no_forbidden_op(monkeypatch, precision):
    steps, trace = [], graphs._trace
    graphs.shared_graphs.clear()
    monkeypatch.setattr(graphs, "_trace", lambda *args: steps.append(trace(*args)) or steps[-1])
    options = {"snr_db": 10, "max_vectors": 1, "batch_size": 8, "precision": precision}
    monkeypatch.setenv("VP_SIONNA_FORM", "gpu")
    small_sweep(SPECS, zeta_db=20, num_bits_per_symbol=4, **options)
    channels = vp.load_channels(reference.link(30, 2)[1], "batch,user,antenna")
    small_sweep("fse:normalization=block", channels=channels, block_length=2, **options)
    small_sweep("fse", channels=channels, num_users=1, zeta_db=9, csi_per_user=True, **options)
    small_sweep(["mmse", "fse"], k_factor_db=3, correlation=0.5, measure=["rate", "ser"], **options)
    small_sweep("mmse", csi_correlation=0.9, feedback_bits=4, **options)
    small_sweep(SHAPED, **RATES, **options)
    small_sweep("thp:ordering=sorted", num_users=9, **options)  # Its levels run as loops.
    with monkeypatch.context() as patch:
        patch.setattr(slices, "MOST_VALUES", 16)
        small_sweep("thp", block_length=5, **options)
    nodes = [node for step in steps for node in nodes_of(step)]
    assert len(steps) > len(SPECS)
    assert not {node.op for node in nodes if any(word in node.op for word in FORBIDDEN)}
    # The few weights of importance sampling take a solver and products, in double precision.
    small_sweep(["thp", "se:reduction=lll"], num_users=3, sampling="importance", **options)
    nodes = [node for step in steps for node in nodes_of(step)]
    assert not {(n.op, str(n.attr.get("T"))) for n in nodes if not gpu_kernel(n)}
    assert not set().union(*(on_the_host(step.graph) for step in steps))


@pytest.mark.skipif(not tf.test.is_built_with_cuda(), reason="this build registers no GPU kernels")
def test_the_gpu_s_xla_form_and_the_sionna_model_use_only_ops_that_compile_there(
    monkeypatch, graph_calls, without_replay
):
    steps, trace = [], graphs._trace

    def not_run(call, graph, tensors):
        """8 draws without errors, so that each point ends."""
        tally = tf.constant(ErrorCounts(draws=8, vectors=8, bits=8, blocks=8), tf.float64)
        return tf.broadcast_to(tally, graph.structured_outputs.shape)

    monkeypatch.setenv("VP_SIONNA_FORM", "gpu")
    monkeypatch.setattr(long_run, "shared_graphs", graphs.GraphCache())
    monkeypatch.setattr(graphs, "_trace", lambda *args: steps.append(trace(*args)) or steps[-1])
    graph_calls(not_run)
    link = {"zeta_db": 20, "spatial_corr": phy.channel.KroneckerModel(np.eye(2))}
    rows = small_sweep(SPECS, 10, max_vectors=8, batch_size=8, mode="xla", **link).rows
    assert {row.stop for row in rows} == {"budget"}
    channels = vp.load_channels(reference.link(30, 3)[1], "batch,user,antenna")
    for fading in {"channels": channels}, {"k_factor_db": 3, "correlation": 0.5, "rate": True}:
        small_sweep(["mmse", "fse"], 10, max_vectors=8, batch_size=8, mode="xla", **fading)
    small_sweep(SHAPED, 10, max_vectors=8, batch_size=8, mode="xla", **RATES)
    model = vp.DownlinkModel(vp.FSEPrecoder(num_bits_per_symbol=4), 2, 2, **link)
    plain, compiled = (
        tf.function(lambda x: model(8, x), jit_compile=xla).get_concrete_function(tf.constant(1.0))
        for xla in (False, True)
    )
    lacking = [node for node in nodes_of(plain) if not gpu_kernel(node)]
    assert [node.name for node in lacking if node.attr["dtype"].type != tf.string] == []
    nodes = [node for step in [*steps, compiled] for node in nodes_of(step)]
    assert {node.op for node in nodes if not has_xla_kernel(node)} == set()
    nodes += nodes_of(plain)
    assert not {node.op for node in nodes if any(word in node.op for word in FORBIDDEN)}
    floats = tf.float32.as_datatype_enum, tf.float64.as_datatype_enum
    assert not [node.name for node in nodes if "Mod" in node.op and node.attr["T"].type in floats]


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.parametrize(("survivors", "is_sorted"), [(9, False), (16, False), (40, True)])
def test_only_a_wide_beam_is_sorted(monkeypatch, survivors, is_sorted, is_compiled):
    monkeypatch.setenv("VP_SIONNA_FORM", "gpu")
    s, h = reference.single(*reference.link(8, 2))
    precode = tf.function(vp.QRDMPrecoder(9, survivors).precode, jit_compile=is_compiled)
    ops = {node.op for node in nodes_of(precode.get_concrete_function(s, h, 0.1))}
    assert ("TopKV2" in ops) == is_sorted


def test_the_kernel_check_can_fail():
    step = tf.function(tf.linalg.eig).get_concrete_function(tf.eye(2))
    assert not all(map(gpu_kernel, nodes_of(step)))
    assert not all(map(has_xla_kernel, nodes_of(step)))
    for dtype in tf.int32, tf.int64:
        add = tf.function(lambda x: x + 1).get_concrete_function(tf.TensorSpec([None], dtype))
        assert bool(on_the_host(add.graph)) == (dtype == tf.int32)


def test_every_step_compiles_under_xla_and_gives_the_counts_of_graph_mode():
    graph, xla = (small_sweep(SPECS, 12, max_vectors=500, mode=mode) for mode in ("graph", "xla"))
    for ours, theirs in zip(xla.rows, graph.rows):
        assert ours.tally == pytest.approx(theirs.tally, rel=1e-4)
