"""5G's modulation and coding schemes: what Sionna SYS expects of each, and its real decoder."""

import functools

import numpy as np
import tensorflow as tf
from sionna import phy, sys

from experiments.common.ofdm import NUM_DATA, Slot

PDSCH = {"mcs_table_index": 2, "mcs_category": 1}


class Codes:
    """The 5G MCS table up to 256-QAM, with one LDPC codeword per user and grid."""

    SINRS_DB = np.arange(-10, 40, 0.1)

    def __init__(self, indices: np.ndarray, abstraction: sys.PHYAbstraction | None = None) -> None:
        bits, rates = phy.nr.utils.decode_mcs_index(indices, table_index=2, is_pusch=False)
        self.bits = bits.numpy()
        self.k = (NUM_DATA * self.bits * rates.numpy()).astype(int)
        mcs, sinr = np.meshgrid(indices, 10 ** (self.SINRS_DB / 10), indexing="ij")
        elements = np.full(mcs.shape, NUM_DATA)
        abstraction = abstraction or sys.PHYAbstraction()
        bler = abstraction(mcs, sinr_eff=sinr, num_allocated_re=elements, **PDSCH)[3]
        self._goodput = self.k[:, None] / NUM_DATA * (1 - bler.numpy())

    def goodput(self, mcs: np.ndarray, sinr_db: np.ndarray) -> np.ndarray:
        """What Sionna SYS expects."""
        return self._goodput[mcs, np.searchsorted(self.SINRS_DB[:-1] + 0.05, sinr_db)]

    def options(self, sinr_db: np.ndarray) -> np.ndarray:
        """That of every MCS, from each one's SINR; both are [MCS, drops, users]."""
        return self.goodput(np.arange(len(self.k))[:, None, None], sinr_db)

    def decoded(self, mcs: np.ndarray, served: np.ndarray, slots: dict[int, Slot]) -> np.ndarray:
        """The bits per data element that each user decodes without error."""
        throughput = np.zeros(mcs.shape)
        for own in np.unique(mcs[served]):
            users = served & (mcs == own)
            bits, llr = (x[users] for x in slots[self.bits[own]])
            tf.debugging.check_numerics(llr, "a NaN would be decoded as zeros")
            # The bits sent are the scrambled codeword of zeros, as good as any in a linear code.
            errors = _decoder(self.k[own], self.bits[own])(llr * (1 - 2 * bits))
            throughput[users] = ~np.any(errors, -1) * self.k[own] / NUM_DATA
        return throughput


@functools.cache
def _decoder(k: int, bits: int) -> object:
    n = NUM_DATA * int(bits)
    decoder = phy.fec.ldpc.LDPC5GDecoder(phy.fec.ldpc.LDPC5GEncoder(int(k), n, int(bits)))
    return tf.function(decoder, input_signature=[tf.TensorSpec([None, n])])


def decibels(sinr: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(np.asarray_chkfinite(sinr), 1e-6))
