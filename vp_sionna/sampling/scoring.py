"""From what is sent to the errors of each draw, in the real form with the batch last."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from vp_sionna.lattice.kernels.elementwise import column, matvec, sum_rows
from vp_sionna.lattice.kernels.forms import materialize
from vp_sionna.lattice.real_form import per_stream, per_user
from vp_sionna.sampling.draws import Draws
from vp_sionna.sampling.estimators import counted_errors, expected_errors, lost_bits
from vp_sionna.sampling.sampler import packed_sums
from vp_sionna.spec.qam import Qam


class Transmission(NamedTuple):
    """Stream k is received as gain_k (H v)_k, in noise of variance gamma_k no."""

    v: tf.Tensor
    """[2M, F, C]"""
    gain: tf.Tensor | None
    gamma: tf.Tensor
    truncated: tf.Tensor
    """[F, C]"""
    interference: tf.Tensor | None = None
    """What each user's demapper adds to gamma no, [U, F, C]. Given, it asks for the rate."""

    @property
    def shapes(self) -> list[tuple[int, ...] | None]:
        return [None if x is None else tuple(x.shape) for x in self]


def sent_symbols(cells: tf.Tensor, qams: list[Qam]) -> tf.Tensor:
    """The real symbols in these `cells`, [K, F, C]."""
    return materialize(_by_stream(qams, lambda qam: (cells - (qam.size - 1) / 2) * qam.spacing))


def score(
    draws: Draws,
    sent: Transmission,
    no: tf.Tensor,
    mask: tf.Tensor,
    *,
    qams: list[Qam],
    **options: Any,
) -> tf.Tensor:
    """The `packed_sums` of the draws in `mask`."""
    errors, is_valid, truncated = errors_per_draw(draws, sent, no, qams=qams, **options)
    return packed_sums(mask, is_valid, draw_sizes(qams, draws.cells.shape[1]), errors, truncated)


def draw_sizes(qams: list[Qam], block_length: int) -> dict[str, int]:
    bits = block_length * sum(qam.num_bits_per_symbol for qam in qams)
    return {"vectors": block_length, "bits": bits, "blocks": len(qams)}


def errors_per_draw(
    draws: Draws,
    sent: Transmission,
    no: tf.Tensor,
    *,
    qams: list[Qam],
    modulo: bool,
    estimator: str,
) -> tuple[dict[str, tf.Tensor], tf.Tensor, tf.Tensor]:
    """Each draw's errors by name, whether it is valid, and its truncated vectors, all [C]."""
    z = matvec(draws.channel, sent.v, transposed=True)
    if sent.gain is not None:
        z *= sent.gain
    root_noise = tf.sqrt(sent.gamma * tf.cast(no / 2, z.dtype))
    position = materialize(_by_stream(qams, lambda qam: z / qam.spacing + qam.size / 2))
    deviation = materialize(_by_stream(qams, lambda qam: root_noise / qam.spacing))

    count = functools.partial(counted_errors, position + deviation * draws.noise, draws.cells)
    counted = materialize(_by_stream(qams, functools.partial(count, modulo=modulo)))
    user_errors = materialize(sum_rows(tf.transpose(per_user(counted), [1, 0, 2])))
    errors = {
        "bit_errors": sum_rows(user_errors),
        "block_errors": sum_rows(tf.minimum(user_errors, 1)),
    }
    if estimator == "analytic":
        expect = functools.partial(expected_errors, position, deviation, draws.cells, modulo=modulo)
        errors["expected_errors"] = sum_rows(
            materialize(sum_rows(materialize(_by_stream(qams, expect))))
        )
    if sent.interference is not None:
        received = materialize(z + root_noise * draws.noise)
        no_eff = materialize(2 * tf.square(root_noise) + per_stream(sent.interference))
        lost = functools.partial(lost_bits, received, no_eff, draws.cells, modulo=modulo)
        errors["lost_bits"] = sum_rows(materialize(sum_rows(materialize(_by_stream(qams, lost)))))
    probe = sum_rows(sum_rows(position + deviation))
    probe += errors.get("expected_errors", 0) + errors.get("lost_bits", 0)
    errors = {name: materialize(values) for name, values in errors.items()}
    return errors, materialize(tf.math.is_finite(probe)), sum_rows(sent.truncated)


def _by_stream(qams: list[Qam], function: Callable[[Qam], tf.Tensor]) -> tf.Tensor:
    """Each stream's row of `function` at its user's constellation."""
    first, *others = dict.fromkeys(qams)
    values = function(first)
    for qam in others:
        is_own = column([own == qam for own in 2 * qams], values, rank=3) > 0
        values = tf.where(is_own, function(qam), values)
    return values
