"""The memory traffic of a GPU's sub-batch, uncompiled and compiled, and when compiling repays.

It needs no GPU, but nvcc on the PATH and the environment that `make gpu-cost` builds.
"""

import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import tensorflow as tf

from experiments.common.study import ROOT, Study, main
from vp_sionna.environment import FORM_VARIABLE
from vp_sionna.sampling import SamplePoint, Snr, costs, sending
from vp_sionna.sampling.curve import Curve
from vp_sionna.sampling.devices import GPU
from vp_sionna.sampling.draws import draw
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.sampling.scoring import score
from vp_sionna.sampling.sizing import Sizing
from vp_sionna.spec.link import Link
from vp_sionna.spec.names import Spec

CASES = [("thp", 4), ("fse", 4), ("qrdm", 4), ("fse", 8)]
MEASURES = "ber", "counted_ber", "bler"
POINT = SamplePoint(0, Snr(20, None), is_compiled=True)
BYTES_PER_SECOND = 1e12  # Assumed. Each byte is written once and read once.
# These ops launch no kernel.
VIEWS = {"Const", "Placeholder", "Identity", "Reshape", "ExpandDims", "EnsureShape", "StopGradient"}


def uncompiled_work(curve: Curve, link: Link, sizing: Sizing) -> dict[str, float]:
    """The ops of one sub-batch that write a value per draw or more, and the bytes of those."""
    size = sizing.most_batches * sizing.width

    def steps(seed: tf.Tensor, no: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
        draws = draw(link, size, "single", seed, seed)
        factored = sending.factorize(curve.options, draws.channel, no)
        sent = sending.send(curve, link.qams, False, draws.pam_indices, factored)
        return score(link.qams, True, MEASURES, draws, sent, no, mask)

    inputs = tf.constant(0, tf.int64), tf.constant(0.01, tf.float64)
    mask = tf.ones([sizing.most_batches, sizing.width], tf.bool)
    graph = tf.function(steps, autograph=False).get_concrete_function(*inputs, mask).graph
    needed, written = {x.op for x in graph.outputs}, []
    for op in reversed(graph.get_operations()):
        if op in needed:
            needed.update(x.op for x in op.inputs)
            values = sum(x.shape.num_elements() or 0 for x in op.outputs)
            if values >= size and op.type not in VIEWS:
                written.append(values * op.outputs[0].dtype.size)
    return {"launches": len(written), "bytes": sum(written)}


def compiled_program(sampler: PrecoderSampler, sizing: Sizing) -> str:
    """The StableHLO of its loop."""
    (program,) = sampler._long_run.programs_for([POINT], sizing)
    inputs = tf.zeros(4, tf.int64), tf.ones(1, tf.float64), tf.ones([1, 1], tf.bool)
    loop = functools.partial(sampler._long_run.run_program, program)
    function = tf.function(loop, jit_compile=True, autograph=False)
    with mock.patch.dict(os.environ, {FORM_VARIABLE: "gpu"}):
        return function.experimental_get_compiler_ir(*inputs)(stage="stablehlo")


def compiled_work(program: str) -> dict[str, float]:
    python = os.environ.get("JAX_PYTHON", ROOT / ".venv-jax/bin/python")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "program.mlir")
        path.write_text(program)
        script = Path(__file__).with_name("h100_compiler.py")
        return json.loads(subprocess.check_output([python, script, path]))


def run(study: Study) -> None:
    table = []
    for name, users in study.size(CASES, [("thp", 1)]):
        link = Link(users, users)
        curve = Curve.of(Spec.parse(name).build({}), link)
        sampler = PrecoderSampler([curve], link, MEASURES, 1, GPU)
        sizing = sampler.sizing(POINT, costs.default_batch(link), may_end_early=False)
        size, program = sizing.most_batches * sizing.width, compiled_program(sampler, sizing)
        plain = uncompiled_work(curve, link, sizing)
        fused = {"launches": 0, "bytes": 0, "seconds": 0} if study.quick else compiled_work(program)
        saved_seconds = 2 * (plain["bytes"] - fused["bytes"]) / size / BYTES_PER_SECOND
        table.append(
            [
                f"`{name}` {users}x{users}",
                f"{size:,}",
                *(f"{x['launches']}, {x['bytes'] / size / 1e3:.1f}" for x in (plain, fused)),
                f"{fused['seconds']:.0f}",
                f"{fused['seconds'] / saved_seconds:.0e}",
                f"{sampler.break_even_draws(0):.0e}",
            ]
        )
    header = ["curve", "sub-batch", "uncompiled: kernels, kB per vector"]
    header += ["compiled: kernels, kB per vector", "compiling, s", "vectors that repay it"]
    study.table("gpu_cost", [*header, "the rule's threshold"], table)


if __name__ == "__main__":
    main(run)
