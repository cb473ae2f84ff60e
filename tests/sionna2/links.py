"""One flat and one coded OFDM link on fixed draws, in whichever Sionna is installed."""

import sys

import numpy as np
import sionna
from sionna import phy

import vp_sionna as vp

IS_TORCH = sionna.__version__.startswith("2.")
if IS_TORCH:
    from torch import as_tensor

    wrap = vp.to_torch
else:
    from tensorflow import constant as as_tensor

    def wrap(layer):
        return layer


def normal(rng, *shape):
    return as_tensor((rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5).astype(np.complex64))


def random_bits(rng, *shape):
    return as_tensor(rng.integers(2, size=shape).astype(np.float32))


def flat_link(rng, no=0.02):
    bits, h = random_bits(rng, 300, 8), normal(rng, 300, 4, 4)
    x, gamma = wrap(vp.FSEPrecoder())(phy.mapping.Mapper("qam", 2)(bits), h, no)
    y = phy.channel.ApplyFlatFadingChannel()(x, h) + no**0.5 * normal(rng, 300, 4)
    return bits, wrap(vp.ModuloDemapper())(*wrap(vp.ModuloReceiver())(y, gamma, no))


def ofdm_link(rng, no=0.02):
    # Each version would draw other pilots for the pattern "kronecker".
    mask = np.zeros([1, 2, 6, 8], np.int32)
    mask[:, :, 1] = 1
    pilots = phy.ofdm.PilotPattern(mask, np.tile(np.eye(2, dtype=np.complex64) * (1 + 1j), 4)[None])
    grid = phy.ofdm.ResourceGrid(6, 12, 30e3, 1, 2, 0, (2, 1), True, pilots)
    streams = phy.mimo.StreamManagement(np.ones([2, 1], int), 2)
    fse = vp.FSEPrecoder(
        num_bits_per_symbol=4, normalization="block", power_allocation="equal_power"
    )
    encoder = phy.fec.ldpc.LDPC5GEncoder(80, 160)
    bits, h = random_bits(rng, 20, 1, 2, 80), normal(rng, 20, 2, 1, 1, 4, 1, 12)
    x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(encoder(bits)))
    x = wrap(vp.OFDMPrecoder(grid, streams, fse)).precode(x, h, no).x
    y = phy.channel.ApplyOFDMChannel()(x, h) + no**0.5 * normal(rng, 20, 2, 1, 6, 12)
    llr = wrap(vp.ModuloDemapper(4))(*wrap(vp.OFDMModuloReceiver(grid, streams, fse))(y, no))
    return bits, llr, phy.fec.ldpc.LDPC5GDecoder(encoder)(llr)


def run():
    rng = np.random.default_rng(0)
    names = "flat_bits", "flat_llr", "bits", "llr", "decoded"
    return dict(zip(names, map(np.asarray, (*flat_link(rng), *ofdm_link(rng)))))


if __name__ == "__main__":
    np.savez(sys.argv[1], **run())
