"""FSE as in Section VI of the paper: a table of products, and comparison before squaring."""

import numpy as np
import tensorflow as tf

from vp_sionna.backend import forms
from vp_sionna.backend.elementwise import (
    batch_numbers,
    column,
    least_row,
    least_tag,
    pick_row,
)
from vp_sionna.backend.forms import cpu_barrier, xla_barrier
from vp_sionna.lattice import tree
from vp_sionna.spec.qam import Qam


def product_table(lower: tf.Tensor, qam: Qam, num_candidates: int) -> tf.Tensor:
    """Return L_ij (c + tau t) for each amplitude c and candidate t, [K (K + 1) / 2, D T, C]."""
    entries = tf.concat([row[: k + 1, None] for k, row in enumerate(tf.unstack(lower))], 0)
    values = np.add.outer(qam.amplitudes, qam.tau * np.array(tree.candidates(num_candidates)))
    return cpu_barrier(entries * column(values, entries, rank=2))


def fse_table_search(
    lower: tf.Tensor, symbols: tf.Tensor, qam: Qam, num_candidates: int, num_full_levels: int
) -> tree.SearchResult:
    """Search as `fse_search` does, with one multiplication per node: its square.

    The table is built once per channel and serves all F vectors. Each symbol is looked up as
    its nearest constellation point.
    """
    table = product_table(lower, qam, num_candidates)
    num_channels = tf.shape(table, forms.integer_type())[-1]
    products = tf.unstack(tf.reshape(table, [table.shape[0], -1]))
    reach = num_candidates // 2
    pam_indices = tf.cast(tf.floor(symbols / qam.spacing + qam.size / 2), forms.integer_type())
    pam_indices = tf.maximum(tf.minimum(pam_indices, qam.size - 1), 0)
    # Where the first candidate of each symbol lies in a row of the table.
    origins = cpu_barrier(pam_indices * num_candidates * num_channels + batch_numbers(lower[0, 0]))
    candidates = column(range(num_candidates), origins, rank=4)

    choices: list[tf.Tensor] = []  # t + a of each level so far, [branches, F, C]
    metrics = forms.zeros(symbols[:1])
    num_nodes = 0
    for level in range(lower.shape[0]):
        *row, diagonal = products[level * (level + 1) // 2 :][: level + 1]
        expand = level < num_full_levels
        if expand:
            *choices, metrics = (tf.repeat(x, num_candidates, 0) for x in [*choices, metrics])
        carried = forms.zeros(metrics)
        for earlier, choice in enumerate(choices):
            carried += tf.gather(row[earlier], origins[earlier] + choice * num_channels)
        carried = cpu_barrier(carried)
        if expand:
            choice = column(list(range(num_candidates)) * num_candidates**level, origins)
        else:
            own = cpu_barrier(tf.gather(diagonal, origins[level] + candidates * num_channels))
            sizes = xla_barrier(tf.abs(carried + own))
            choice = tf.cast(least_tag(sizes, tf.cast(candidates, own.dtype)), origins.dtype)
        choices.append(forms.spread(choice, origins[:1]))
        own = tf.gather(diagonal, origins[level] + choice * num_channels)
        metrics = cpu_barrier(tree.visit(metrics, carried + own))
        num_nodes += metrics.shape[0]
    shifts = tf.cast(pick_row(tf.stack(choices, 1), least_row(metrics)) - reach, metrics.dtype)
    return tree.SearchResult(xla_barrier(shifts), metrics, num_nodes)
