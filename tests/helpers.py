import numpy as np

import vp_sionna as vp

SMALL = {"num_users": 2, "mode": "graph", "batch_size": 500, "progress": False}


def small_sweep(precoders="fse", snr_db=(6, 18), **options):
    return vp.sweep(precoders, snr_db, **{**SMALL, **options})


def tallies(results):
    return {row.key: row.tally for row in results.rows}


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def drawn(figure):
    """The x and the y values of each curve."""
    lines = [line for line in figure.axes[0].lines if line.get_gid() == "vp-curve"]
    return [np.array(line.get_data(), float).tolist() for line in lines]


def agrees(row, expected, column="ber"):
    """Whether `expected` is within 3.5 standard errors of the row's value."""
    value, low, high = (getattr(row, column + end) for end in ("", "_low", "_high"))
    return abs(value - expected) <= 3.5 * (high - low) / 3.92
