"""The calls of the two OFDM layers, against Sionna's RZF precoder and its LMMSE receiver."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from experiments.common.study import Study, main
from experiments.common.timing import Compiled, compiled, race, seconds

USERS, NO = 4, 0.01


def rival(call: object, x: tf.Tensor, h: tf.Tensor, mode: str) -> Compiled:
    if mode != "eager":
        return compiled(call, x, h, mode)._replace(num_vectors=1)
    bound = functools.partial(call, x, h)
    return Compiled(bound, 1, seconds(bound))


def setup(study: Study) -> tuple[phy.ofdm.ResourceGrid, phy.mimo.StreamManagement, tf.Tensor]:
    batch, carriers = study.size((32, 64), (1, 4))
    grid = phy.ofdm.ResourceGrid(
        14, carriers, 30e3, 1, USERS, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    streams = phy.mimo.StreamManagement(np.ones([USERS, 1], int), USERS)
    x = phy.ofdm.ResourceGridMapper(grid)(
        phy.mapping.QAMSource(2)([batch, 1, USERS, grid.num_data_symbols])
    )
    return grid, streams, x


def precoders(study: Study) -> None:
    """`OFDMPrecoder` gets a channel with one time step, and one with all."""
    grid, streams, x = setup(study)
    batch, carriers = x.shape[0], x.shape[-1]
    fse = functools.partial(vp.OFDMPrecoder(grid, streams, vp.FSEPrecoder()), no=NO)
    rzf = functools.partial(phy.ofdm.RZFPrecoder(grid, streams), alpha=USERS * NO)
    table = []
    for antennas in study.size((4, 8), [4]):
        h = phy.utils.complex_normal([batch, USERS, 1, 1, antennas, 1, carriers])
        calls = [(fse, h), (fse, tf.repeat(h, 14, 5)), (rzf, tf.repeat(h, 14, 5))]
        for mode in study.size(("xla", "graph", "eager"), ["graph"]):
            rivals = {
                n: rival(lambda *x, f=f: f(*x), x, own, mode) for n, (f, own) in enumerate(calls)
            }
            one, all_steps, theirs = (ns / 1e6 for ns in race(rivals, study.size(7, 1)).values())
            table.append(
                [
                    antennas,
                    mode,
                    f"{one:.1f}",
                    f"{all_steps:.1f}",
                    f"**{all_steps / one:.1f}x**",
                    f"{theirs:.1f}",
                ]
            )
    study.table("ofdm_calls", ["antennas", "mode", "one step", "14 steps", "ratio", "RZF"], table)


def receivers(study: Study) -> None:
    """Each receiver turns the grid into LLRs."""
    grid, streams, x = setup(study)
    h = phy.utils.complex_normal([x.shape[0], USERS, 1, 1, USERS, 1, x.shape[-1]])
    no = tf.constant(NO)

    def ours(link: str, demapper: Callable) -> tuple[Callable, tf.Tensor]:
        fse = vp.FSEPrecoder(normalization="block", receiver=link)
        sent, _ = vp.OFDMPrecoder(grid, streams, fse)(x, h, NO)
        receiver = vp.OFDMModuloReceiver(grid, streams, fse)
        return lambda y, no: demapper(*receiver(y, no)), phy.channel.ApplyOFDMChannel()(sent, h, NO)

    estimator, equalizer = phy.ofdm.LSChannelEstimator(grid), phy.ofdm.LMMSEEqualizer(grid, streams)
    demapper = phy.mapping.Demapper("app", "qam", 2)

    def theirs(y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        return demapper(*equalizer(y, *estimator(y, no), no))

    all_steps = tf.repeat(h, 14, 5)
    sent = phy.ofdm.RZFPrecoder(grid, streams)(x, all_steps, alpha=USERS * NO)
    calls = {
        "classic": ours("classic", vp.ModuloDemapper()),
        "shaped": ours("shaped", vp.ShapedDemapper()),
        "Sionna": (theirs, phy.channel.ApplyOFDMChannel()(sent, all_steps, NO)),
    }
    table = []
    for mode in study.size(("xla", "graph", "eager"), ["graph"]):
        rivals = {name: rival(call, y, no, mode) for name, (call, y) in calls.items()}
        times = race(rivals, study.size(7, 1))
        for name, ns in times.items():
            first_call = rivals[name].compile_seconds
            ratio = ns / times["Sionna"]
            table.append([mode, name, f"{first_call:.1f}", f"{ns / 1e6:.1f}", f"**{ratio:.1f}x**"])
    header = ["mode", "receiver", "first call, s", "later calls, ms", "ratio to Sionna"]
    study.table("ofdm_receivers", header, table)


def run(study: Study) -> None:
    precoders(study)
    receivers(study)


if __name__ == "__main__":
    main(run)
