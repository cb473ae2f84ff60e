"""The kernels and bytes of a GPU's sub-batch, uncompiled and compiled, and when compiling repays.

It needs no GPU, but nvcc on the PATH and the environment that `make gpu-cost` builds.
"""

import functools
import json
import math
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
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

CASES = [("thp", 4), ("fse", 4), ("qrdm", 4), ("se:ordering=sorted", 4), ("fse", 8)]
MEASURES = "ber", "counted_ber", "bler"
POINT = SamplePoint(0, Snr(20, None), is_compiled=True)
BYTES_PER_SECOND = 1e12  # Assumed. Each byte is written once and read once.
# These ops launch no kernel.
VIEWS = {"Const", "Identity", "Reshape", "ExpandDims", "Squeeze", "EnsureShape", "StopGradient"}
VIEWS |= {"Enter", "Exit", "Merge", "Switch", "NextIteration", "PartitionedCall", "_Arg"}


class Work(NamedTuple):
    """What one sub-batch asks of a GPU."""

    launches: int
    bytes: int

    @property
    def seconds(self) -> float:
        """The host and the device work side by side, so the slower one sets the time."""
        return max(self.launches * GPU.launch_seconds, 2 * self.bytes / BYTES_PER_SECOND)


def uncompiled_work(curve: Curve, link: Link, sizing: Sizing) -> Work:
    """Run one sub-batch on the CPU, and count each op as often as it ran."""
    size = sizing.most_batches * sizing.width
    v1 = tf.compat.v1
    with tf.Graph().as_default(), v1.Session(config=v1.ConfigProto(device_count={"GPU": 0})) as run:
        seed = v1.placeholder(tf.int64, [])
        no = tf.constant(POINT.snr.no, tf.float64)
        draws = draw(link, size, "single", seed, 0 * seed)
        factored = sending.factorize(curve.options, draws.channel, no)
        sent = sending.send(curve, link.qams, False, draws.pam_indices, factored)
        mask = tf.ones([sizing.most_batches, sizing.width], tf.bool)
        sums = score(link.qams, True, MEASURES, draws, sent, no, mask)
        trace = v1.RunMetadata()
        run.run(sums, {seed: 1}, v1.RunOptions(trace_level=v1.RunOptions.FULL_TRACE), trace)

    written = []
    for node in (node for device in trace.step_stats.dev_stats for node in device.node_stats):
        if node.timeline_label.partition(" = ")[2].partition("(")[0] in VIEWS:
            continue
        tensors = [output.tensor_description for output in node.output]
        # A GPU leaves shapes and counters, which are int32 or scalars, to the host.
        on_device = [x for x in tensors if x.shape.dim and x.dtype != tf.int32.as_datatype_enum]
        written += [
            math.prod(axis.size for axis in x.shape.dim) * tf.as_dtype(x.dtype).size
            for x in on_device
        ]
    return Work(len(written), sum(written))


def compiled_program(sampler: PrecoderSampler, sizing: Sizing) -> str:
    """The StableHLO of its loop."""
    (program,) = sampler._long_run.programs_for([POINT], sizing)
    inputs = tf.zeros(4, tf.int64), tf.ones(1, tf.float64), tf.ones([1, 1], tf.bool)
    loop = functools.partial(sampler._long_run.run_program, program)
    function = tf.function(loop, jit_compile=True, autograph=False)
    with mock.patch.dict(os.environ, {FORM_VARIABLE: "gpu"}):
        return function.experimental_get_compiler_ir(*inputs)(stage="stablehlo")


def compiled_work(program: str) -> tuple[Work, float]:
    """Its work on an H100, and the seconds that compiling it takes here."""
    python = os.environ.get("JAX_PYTHON", ROOT / ".venv-jax/bin/python")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "program.mlir")
        path.write_text(program)
        script = Path(__file__).with_name("h100_compiler.py")
        found = json.loads(subprocess.check_output([python, script, path]))
    return Work(found["launches"], found["bytes"]), found["seconds"]


def run(study: Study) -> None:
    table = []
    for name, users in study.size(CASES, [("thp", 1)]):
        link = Link(users, users)
        curve = Curve.of(Spec.parse(name).build({}), link)
        sampler = PrecoderSampler([curve], link, MEASURES, 1, GPU)
        sizing = sampler.sizing(POINT, costs.default_batch(link), may_end_early=False)
        size, program = sizing.most_batches * sizing.width, compiled_program(sampler, sizing)
        plain = uncompiled_work(curve, link, sizing)
        fused, compiling = (Work(0, 0), 0.0) if study.quick else compiled_work(program)
        table.append(
            [
                f"`{name}` {users}x{users}",
                f"{size:,}",
                f"{costs.host_work(curve.precoder, link, MEASURES).launches:,}",
                *(f"{x.launches:,}; {x.bytes / size / 1e3:.1f}" for x in (plain, fused)),
                f"{compiling:.0f}",
                f"{size * compiling / (plain.seconds - fused.seconds):.0e}",
                f"{sampler.break_even_draws(0, sizing):.0e}",
            ]
        )
    header = ["curve", "sub-batch", "the rule's kernels", "uncompiled: kernels; kB per vector"]
    header += ["compiled: kernels; kB per vector", "compiling, s", "vectors that repay it"]
    study.table("gpu_cost", [*header, "the rule's threshold"], table)


if __name__ == "__main__":
    main(run)
