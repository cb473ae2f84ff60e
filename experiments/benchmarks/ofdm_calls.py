"""`OFDMPrecoder` on a channel with one time step and with all, against Sionna's RZF."""

import functools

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


def run(study: Study) -> None:
    batch, carriers = study.size((32, 64), (1, 4))
    grid = phy.ofdm.ResourceGrid(
        14, carriers, 30e3, 1, USERS, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    streams = phy.mimo.StreamManagement(np.ones([USERS, 1], int), USERS)
    x = phy.ofdm.ResourceGridMapper(grid)(
        phy.mapping.QAMSource(2)([batch, 1, USERS, grid.num_data_symbols])
    )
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


if __name__ == "__main__":
    main(run)
