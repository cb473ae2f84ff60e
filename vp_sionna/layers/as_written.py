"""Runs a precoder whose `call` or `precode` is the user's, and finds what it really sent."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
from scipy.linalg import hadamard

from vp_sionna.backend.numpy_behavior import standard_rules, users_rules
from vp_sionna.lattice.real_form import scale, squared, through
from vp_sionna.layers.precoder import Precoder, options_of
from vp_sionna.precoding.normalization import Block, block_mean, stated_interference
from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.spec.qam import user_qams
from vp_sionna.user_code.overrides import overridden_entries, parent_results

# Of x and of gamma. XLA may round two copies of one computation differently.
_SAME_WITHIN = 1e-3
_BLOCK = Block.along(-2)


Send = Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
"""A function from the symbols to x and gamma."""


@standard_rules()
def precode_as_written(
    precoder: Precoder, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor, for_llrs: bool = True
) -> Precoding:
    """Return the x and gamma that a call of the layer on s [..., F, U] gives, with details.

    The details that a parent class states hold only where its x and gamma are sent unchanged.
    Elsewhere they are measured, unless the user's `precode` states its own. Without `for_llrs`,
    the interference is not averaged over the data, which saves calls.
    """
    entries = set(overridden_entries(precoder))
    if not entries:
        return precoder.precode(s, h, no)
    has_own_precode, has_own_call = "precode" in entries, entries != {"precode"}

    @users_rules()
    def send(symbols: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        if has_own_call:
            return precoder(symbols, h, no)
        return precoder.precode(symbols, h, no)[:2]

    resend = send if for_llrs else None
    if has_own_call:
        with parent_results() as from_parent:
            x, gamma = send(s)
        if not from_parent and not has_own_precode:
            return _measured(precoder, s, h, x, gamma, resend)

    with parent_results() as from_parent, users_rules():
        stated = precoder.precode(s, h, no)
    is_inherited = any(_has_interference_of(stated, parent) for parent in from_parent)
    if not has_own_call:
        if not is_inherited:
            return stated
        x, gamma = stated.x, stated.gamma

    # A parent's interference belongs to what the parent sends for these very inputs.
    reference = stated
    if has_own_precode and is_inherited:
        reference = Precoder.precode(precoder, s, h, no)
    measured = _measured(precoder, s, h, x, gamma, resend)
    return _where_unchanged(precoder, stated, reference, measured)


def _has_interference_of(stated: Precoding, parent: Precoding) -> bool:
    is_same = stated.interference is parent.interference
    return is_same and stated.user_interference is parent.user_interference


def _measured(
    precoder: Precoder,
    s: tf.Tensor,
    h: tf.Tensor,
    x: tf.Tensor,
    gamma: tf.Tensor,
    resend: Send | None,
) -> Precoding:
    """Return the details that follow from x and gamma. The nodes do not, and are NaN."""
    gammas, symbols = _per_user(gamma, s), tf.cast(s, x.dtype)
    periods, error = _periods(precoder, gammas), _error(s, h, x, gamma)
    shifts = tf.zeros_like(error)
    if precoder._perturbs:
        turns = scale(error, 1 / periods)
        shifts = tf.complex(tf.math.rint(tf.math.real(turns)), tf.math.rint(tf.math.imag(turns)))
    offsets = scale(shifts, periods)

    residual = squared(error - offsets)
    if resend is not None and not precoder._perturbs:
        residual = _mean_over_data(resend, s, h, residual)
    options = options_of(precoder)
    each = stated_interference(options, block_mean(options, _BLOCK, residual), gammas)
    interference = each if gamma.shape.rank == s.shape.rank else tf.reduce_mean(each, -1)
    power = 1 + block_mean(options, _BLOCK, squared(symbols + offsets) - squared(symbols))
    unknown = gammas[..., 0] * np.nan
    truncated = tf.zeros_like(unknown, tf.bool)
    return Precoding(x, gamma, interference, shifts, each[..., :0], unknown, truncated, each, power)


def _error(s: tf.Tensor, h: tf.Tensor, x: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
    """Return z - s without noise, [..., U]."""
    arriving = through(tf.cast(h, x.dtype), x)
    return scale(arriving, tf.sqrt(_per_user(gamma, s))) - tf.cast(s, x.dtype)


def _mean_over_data(send: Send, s: tf.Tensor, h: tf.Tensor, of_s: tf.Tensor) -> tf.Tensor:
    """Return the mean of |z - s|^2 over the users' signs, as a built-in linear precoder does.

    With orthogonal patterns of signs, all cross terms of a linear precoder cancel exactly. The
    first pattern is s itself, whose value is `of_s`.
    """
    count = 2 ** (s.shape[-1] - 1).bit_length()
    signs = tf.constant(hadamard(count)[:, : s.shape[-1]], s.dtype)

    def add_pattern(number: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        symbols = s * signs[number]
        total += squared(_error(symbols, h, *send(symbols)))
        return number + 1, tf.ensure_shape(total, of_s.shape)

    start = tf.constant(1), of_s
    _, total = tf.while_loop(lambda n, _: n < count, add_pattern, start, parallel_iterations=1)
    return total / count


def _where_unchanged(
    precoder: Precoder, stated: Precoding, reference: Precoding, measured: Precoding
) -> Precoding:
    """Return `stated`, with the details of `measured` where that differs from `reference`."""
    users = measured.user_interference
    gammas = _per_user(measured.gamma, users)
    moved = tf.reduce_sum(squared(measured.x - tf.cast(reference.x, measured.x.dtype)), -1, True)
    rescaled = tf.abs(gammas - _per_user(reference.gamma, users))
    is_changed = (moved > _SAME_WITHIN**2) | (rescaled > _SAME_WITHIN * gammas)
    is_changed = block_mean(options_of(precoder), _BLOCK, tf.cast(is_changed, users.dtype)) > 0

    known = reference.user_interference
    known = _per_user(reference.interference if known is None else known, users)
    each = tf.where(is_changed, users, known)
    power = measured.power
    if reference.power is not None:
        power = tf.where(is_changed, power, _per_user(reference.power, users))
    interference = (
        each if measured.gamma.shape.rank == users.shape.rank else tf.reduce_mean(each, -1)
    )
    return stated._replace(
        x=measured.x,
        gamma=measured.gamma,
        interference=interference,
        user_interference=each,
        power=power,
    )


def _per_user(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Return `values` [...] or [..., U] in the shape of `like` [..., U]."""
    if values.shape.rank < like.shape.rank:
        values = values[..., None]
    return values + tf.zeros_like(like, values.dtype)


def _periods(precoder: Precoder, like: tf.Tensor) -> tf.Tensor:
    qams = user_qams(precoder.num_bits_per_symbol, like.shape[-1])
    return tf.constant([qam.tau for qam in qams], like.dtype)
