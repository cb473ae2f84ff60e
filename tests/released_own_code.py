"""Sweeps of every kind of users' code. Commits 8bcaa1d and 933c62f saved them in data/own-code."""

import numpy as np
import tensorflow as tf
from sionna import phy

import vp_sionna as vp
from tests.own_curves import Dithered, Rounding, bpsk, dithered

RUN = {"snr_db": [6, 18], "rel_error": 0, "max_vectors": 1000, "batch_size": 500, "progress": False}


def numpy_thp(period=1.0):
    def search(lower, symbols, tau):
        u = symbols.copy()
        for k in range(symbols.shape[1]):
            babai = -np.sum(lower[:, k] * u, -1) / (period * tau * lower[:, k, k])
            u[:, k] += tau * np.rint(babai)
        return np.rint((u - symbols) / tau)

    return search


def power_control(cap=1.0):
    def scaled(h):
        power = tf.reduce_mean(abs(h) ** 2, -1, keepdims=True)
        return h * tf.cast(tf.minimum(tf.math.rsqrt(power), cap), h.dtype)

    return scaled


class NoisyChannel(vp.THPPrecoder):
    def call(self, s, h, no):
        error = phy.utils.complex_normal(tf.shape(h), 0.01)
        return super().call(s, h + tf.cast(error, h.dtype), no)


def eager_bpsk(gain=1.0):
    link = bpsk(gain)
    return lambda batch_size, snr_db: [x.numpy() for x in link(batch_size, snr_db - 6)]


def traced_bpsk(gain=1.0):
    link = bpsk(gain)
    return lambda batch_size, snr_db: link(batch_size, snr_db - 6)


def sweeps():
    """Return the arguments of each file's sweep."""
    precoders = {
        "built-in": "fse",
        "reduced": "thp:reduction=lll",
        "numpy": vp.FunctionPrecoder(numpy_thp()),
        "random numpy": vp.FunctionPrecoder(dithered),
        "weights": Rounding(),
        "random": Dithered(),
        "override": NoisyChannel(),
    }
    link = vp.DownlinkModel(vp.FunctionPrecoder(numpy_thp()), 2, 2, spatial_corr=power_control())
    return {
        "precoders": {"precoders": precoders, "num_users": 2, "measure": "ser"},
        "fading": {"precoders": ["mmse", "thp"], "num_users": 2, "spatial_corr": power_control()},
        "models": {"precoders": {"traced": traced_bpsk(), "link": link}},
        "eager": {"precoders": {"eager": eager_bpsk()}, "mode": "eager"},
        "importance": {
            "precoders": {"numpy": vp.FunctionPrecoder(numpy_thp())},
            "num_users": 2,
            "sampling": "importance",
        },
        "long": {
            "precoders": {"built-in": "thp", "numpy": vp.FunctionPrecoder(numpy_thp())},
            "num_users": 2,
            "max_vectors": 1_000_000,
            "batch_size": None,
            "mode": "graph",
        },
    }
