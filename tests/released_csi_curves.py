"""What commit 933c62f swept for data/receivers-format-1.csv and overrides-format-2.csv."""

import tensorflow as tf

import vp_sionna as vp

RUN = {"snr_db": 8, "rel_error": 0, "max_vectors": 2000, "batch_size": 100, "mode": "graph"}
RUN["progress"] = False


class PassesOn(vp.THPPrecoder):
    def call(self, s, h, no):
        return super().call(s, h, no)


class CoarseChannel(vp.THPPrecoder):
    """The parent's x is sent unchanged, but it was made for another channel."""

    def call(self, s, h, no):
        return super().call(s, tf.complex(tf.round(tf.math.real(h)), tf.math.imag(h)), no)


def overrides():
    return {"unchanged": PassesOn(), "coarse": CoarseChannel()}


def curves():
    shaped = vp.THPPrecoder(normalization="block", receiver="shaped")
    return {
        "perfect": vp.CodedDownlinkModel(vp.THPPrecoder(), 2, 2, k=20, n=40),
        "noisy": vp.CodedDownlinkModel(vp.THPPrecoder(), 2, 2, k=20, n=40, zeta_db=10),
        "shaped": vp.DownlinkModel(shaped, 2, 2, block_length=8, zeta_db=10),
    }
