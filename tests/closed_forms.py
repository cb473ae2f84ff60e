from math import comb

import numpy as np


def mrt_ber(snr_db, antennas):
    """Gray QPSK with maximum-ratio transmission over Rayleigh fading."""
    per_bit = 10 ** (np.asarray(snr_db) / 10) / 2
    p = (1 - np.sqrt(per_bit / (1 + per_bit))) / 2
    return p**antennas * sum(comb(antennas - 1 + k, k) * (1 - p) ** k for k in range(antennas))
