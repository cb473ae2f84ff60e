"""Runs a precoder whose `call` or `precode` is the user's, and finds what it really sent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy.linalg import hadamard

from vp_sionna.backend.numpy_behavior import standard_rules, users_rules
from vp_sionna.lattice.real_form import scale, squared, through
from vp_sionna.layers.precoder import Precoder, options_of
from vp_sionna.precoding.normalization import Block, block_mean, stated_interference
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.pipeline import Precoding
from vp_sionna.spec.qam import user_qams
from vp_sionna.user_code.overrides import ParentCall, overridden_entries, parent_calls, running

# Of x and of gamma. XLA may round two copies of one computation differently.
_SAME_WITHIN = 1e-3
_BLOCK = Block.along(-2)


Send = Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
"""A function from the symbols to x and gamma."""


Sample = Callable[[], tuple[tf.Tensor, tf.Tensor]]
"""Returns fixed draws of the link: s [C, F, U], and the transmitter's h [C, 1, U, M]."""


class Observed(NamedTuple):
    """What one run of an override shows."""

    sent: Precoding
    """Its interference is only the part that the link signals."""
    unsignalled: tf.Tensor | None = None
    """The power of the rest of each error over gamma, [..., U], which no receiver may be told."""
    parent_h: tf.Tensor | None = None
    """The channel that the override passed to its parent in place of h."""


@standard_rules()
def precode_as_written(
    precoder: Precoder, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor, sample: Sample | None = None
) -> Precoding:
    """Return the x and gamma that a call of the layer on s [..., F, U] gives, with details.

    The details that a parent class states hold only where its x and gamma are sent unchanged.
    Elsewhere they are measured, unless the user's `precode` states its own. An error that the link
    does not signal counts as a CSI error does, with its mean over the `sample`. Without a sample,
    the interference is not fit for LLRs, which saves calls.
    """
    sent, unsignalled, _ = observe(precoder, s, h, no, for_llrs=sample is not None)
    if sample is None or unsignalled is None:
        return sent
    fixed_s, fixed_h = sample()
    in_the_long_run = observe(precoder, tf.cast(fixed_s, s.dtype), tf.cast(fixed_h, h.dtype), no)
    variance = tf.maximum(tf.reduce_mean(in_the_long_run.unsignalled, [0, 1]), 0)
    leak = _per_user(sent.gamma, s) * tf.cast(variance, sent.gamma.dtype)
    return _with_interference(sent, _user_interference(sent, s) + leak)


def own_interference(options: Options, interference: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
    """Return `interference` without the CSI error that is stated, as receivers add the true one."""
    return tf.maximum(interference - options.csi_error_variance * gamma, 0)


@standard_rules()
def observe(
    precoder: Precoder, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor, for_llrs: bool = False
) -> Observed:
    """Run the layer. Only `for_llrs` is a linear one's interference averaged over the data."""
    entries = set(overridden_entries(precoder))
    if not entries:
        return Observed(precoder.precode(s, h, no))
    has_own_precode, has_own_call = "precode" in entries, entries != {"precode"}

    @users_rules()
    def send(symbols: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        if has_own_call:
            return precoder(symbols, h, no)
        return precoder.precode(symbols, h, no)[:2]

    resend = send if for_llrs else None
    if has_own_call:
        with parent_calls() as calls:
            x, gamma = send(s)
        if not has_own_precode and (source := _source(calls, s, h, x, gamma)):
            return _passed_on(source.with_details()._replace(x=x, gamma=gamma), source, s, h)
        if not calls and not has_own_precode:
            return _signalled(precoder, _measured(precoder, s, h, x, gamma, resend), None)

    with parent_calls() as calls, users_rules():
        stated = precoder.precode(s, h, no) if has_own_precode else _inherited(precoder, s, h, no)
    is_inherited = any(_has_interference_of(stated, call.sent) for call in calls)
    if not has_own_call:
        if not is_inherited:
            return Observed(stated)
        x, gamma = stated.x, stated.gamma
        if source := _source(calls, s, h, x, gamma):
            return _passed_on(stated, source, s, h)

    # A parent's interference belongs to what the parent sends for these very inputs.
    reference = stated
    if has_own_precode and is_inherited:
        reference = _inherited(precoder, s, h, no)
    measured = _measured(precoder, s, h, x, gamma, resend)
    return _signalled(precoder, _where_unchanged(precoder, stated, reference, measured), reference)


def _inherited(precoder: Precoder, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> Precoding:
    """Return what it would send without its overrides of `call` and `precode`."""
    with running(precoder):
        return Precoder.precode(precoder, s, h, no)


def _source(
    calls: list[ParentCall], s: tf.Tensor, h: tf.Tensor, x: tf.Tensor, gamma: tf.Tensor
) -> ParentCall | None:
    """Return the parent's call on s whose very outputs are sent, for h or a version of it."""
    for call in calls:
        is_sent = call.s is s and call.sent.x is x and call.sent.gamma is gamma
        if is_sent and isinstance(call.h, tf.Tensor) and h.shape.is_compatible_with(call.h.shape):
            return call
    return None


def _passed_on(sent: Precoding, source: ParentCall, s: tf.Tensor, h: tf.Tensor) -> Observed:
    """An override that changes only the channel has added a CSI error."""
    if source.h is h:
        return Observed(sent)
    parent_h = tf.cast(source.h, h.dtype)
    return Observed(sent, _per_user(tf.reduce_mean(squared(parent_h - h), -1), s), parent_h)


def _signalled(precoder: Precoder, sent: Precoding, reference: Precoding | None) -> Observed:
    """Split the measured interference, where it would tell a receiver its own symbol's error.

    That of a linear precoder is a mean over the data already, and a shaped link's over its block.
    """
    options, measured = options_of(precoder), sent.user_interference
    if options.is_shaped or not options.perturbs:
        return Observed(sent)
    gammas = _per_user(sent.gamma, measured)
    signalled = stated_interference(options, tf.zeros_like(measured), gammas)
    if reference is not None:
        signalled = _user_interference(reference, measured)
    unsignalled = tf.math.divide_no_nan(measured - signalled, gammas)
    return Observed(_with_interference(sent, signalled), unsignalled)


def _user_interference(sent: Precoding, like: tf.Tensor) -> tf.Tensor:
    if sent.user_interference is None:
        return _per_user(sent.interference, like)
    return _per_user(sent.user_interference, like)


def _with_interference(sent: Precoding, by_user: tf.Tensor) -> Precoding:
    """Return `sent` with the interference `by_user` [..., U] in both of its fields."""
    if sent.gamma.shape.rank == by_user.shape.rank:
        return sent._replace(interference=by_user, user_interference=by_user)
    return sent._replace(interference=tf.reduce_mean(by_user, -1), user_interference=by_user)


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
    power = 1 + block_mean(options, _BLOCK, squared(symbols + offsets) - squared(symbols))
    unknown = gammas[..., 0] * np.nan
    truncated = tf.zeros_like(unknown, tf.bool)
    sent = Precoding(x, gamma, None, shifts, each[..., :0], unknown, truncated, None, power)
    return _with_interference(sent, each)


def _error(s: tf.Tensor, h: tf.Tensor, x: tf.Tensor, gamma: tf.Tensor) -> tf.Tensor:
    """Return z - s without noise, [..., U]."""
    arriving = through(tf.cast(h, x.dtype), x)
    return scale(arriving, tf.sqrt(_per_user(gamma, s))) - tf.cast(s, x.dtype)


def _mean_over_data(send: Send, s: tf.Tensor, h: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Return the mean of |z - s|^2 over the users' signs, as a built-in linear precoder does.

    With orthogonal patterns of signs, all cross terms of a linear precoder cancel exactly. Even s
    itself is sent anew, so that the mean holds nothing of what a random precoder drew for it.
    """
    count = 2 ** (s.shape[-1] - 1).bit_length()
    signs = tf.constant(hadamard(count)[:, : s.shape[-1]], s.dtype)

    def add_pattern(number: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        symbols = s * signs[number]
        total += squared(_error(symbols, h, *send(symbols)))
        return number + 1, tf.ensure_shape(total, like.shape)

    start = tf.constant(0), tf.zeros_like(like)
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

    each = tf.where(is_changed, users, _user_interference(reference, users))
    power = measured.power
    if reference.power is not None:
        power = tf.where(is_changed, power, _per_user(reference.power, users))
    return _with_interference(
        stated._replace(x=measured.x, gamma=measured.gamma, power=power), each
    )


def _per_user(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Return `values` [...] or [..., U] in the shape of `like` [..., U]."""
    if values.shape.rank < like.shape.rank:
        values = values[..., None]
    return values + tf.zeros_like(like, values.dtype)


def _periods(precoder: Precoder, like: tf.Tensor) -> tf.Tensor:
    qams = user_qams(precoder.num_bits_per_symbol, like.shape[-1])
    return tf.constant([qam.tau for qam in qams], like.dtype)
