"""What a sweep finds out about a precoder before it runs: what it is, and what it needs."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from vp_sionna.channels import fading
from vp_sionna.lattice.real_form import complex_channel, complex_vector
from vp_sionna.layers.as_written import precode_as_written
from vp_sionna.layers.function import FunctionPrecoder
from vp_sionna.layers.overrides import is_built_in, overridden_entries
from vp_sionna.layers.own_search import takes_rng
from vp_sionna.layers.precoder import Precoder
from vp_sionna.layers.sphere import SpherePrecoder
from vp_sionna.sampling import Snr
from vp_sionna.sampling.digest import digest_of, draws_globally, is_generator, uses_op
from vp_sionna.sampling.draws import draw
from vp_sionna.sampling.hidden_state import Graph, tracing_freezes_state
from vp_sionna.sampling.scoring import sent_symbols
from vp_sionna.sampling.sending import Curve
from vp_sionna.spec.link import Link
from vp_sionna.spec.names import Definition

_TRIAL_VECTORS, _LEAST_TRIAL_DRAWS = 512, 8
_POWER_TOLERANCE = 0.01
_LEAST_SINGLE_REGULARIZATION = 1e-3
# Rounding acts as noise of about eps |h_u|^2. This far above it, a BER is within 1% of double's.
_ROUNDING_MARGIN = 16
_UNSEEDED = (
    "draws random numbers, which the sweep cannot seed, so its counts are not reproducible; give "
    "the search an argument rng, and draw from that"
)


def vetted_curve(precoder: Precoder, link: Link, tried_at: Sequence[Snr] = ()) -> Curve:
    """Its definition has its class and options and, for a user's own, a digest of what it computes.

    A user's own is also tried at these SNRs, and warned of if it breaks the rules.
    """
    text = Definition.write(type(precoder).__name__, precoder._description())
    if is_built_in(precoder):
        return Curve.of(precoder, text)
    step = _traced(precoder, link, tf.complex64)
    calls_python = uses_op(step, ("PyFunc", "EagerPyFunc"))
    definition = f"{text} {digest_of(step, step.variables)}"
    if tried_at:
        _refuse_frozen_state(precoder, link, step)
        run = functools.partial(_step, precoder) if calls_python else step
        faults = [_UNSEEDED] * (draws_globally(step) or any(map(is_generator, step.variables)))
        faults += _faults(run, link, [snr.no or 0.0 for snr in tried_at], calls_python)
        for fault in dict.fromkeys(faults):
            warnings.warn(f"{type(precoder).__name__} {fault}", stacklevel=1)
    return Curve.of(precoder, definition, calls_python)


def _refuse_frozen_state(precoder: Precoder, link: Link, step: Graph) -> None:
    if type(precoder) is FunctionPrecoder:  # Its Python runs anew for each sub-batch.
        return
    if tracing_freezes_state(step, lambda: _traced(precoder, link, tf.complex64), precoder):
        raise ValueError(
            f"{type(precoder).__name__} uses NumPy's or Python's random numbers, or other Python "
            "state, which tracing would freeze into one sample for all batches; give its search an "
            "argument rng and draw from that, or write it in NumPy for vp.FunctionPrecoder"
        )


def check_costs(label: str, precoder: Precoder, link: Link, measures: Sequence[str]) -> None:
    """Raise if a user's own precoder does not tell a cost that is among `measures`."""
    if is_built_in(precoder):
        return
    if "mean_nodes" in measures:
        nodes = precode_as_written(precoder, *_trial_inputs(link), tf.constant(0.01)).num_nodes
        if np.isnan(nodes).any():
            raise ValueError(
                f"the search of {label!r} returns t alone, or its call replaces the search, so its "
                "nodes cannot be measured; return (t, nodes) from search"
            )
    if "mean_gamma" in measures and precoder.receiver == "shaped" and overridden_entries(precoder):
        raise ValueError(
            f"the gamma that {label!r} returns on a shaped link includes each user's gain, so it "
            'is not the cost in power; measure that with receiver="classic"'
        )


def is_random(precoder: Precoder) -> bool:
    """Whether its search takes the argument `rng`."""
    if isinstance(precoder, FunctionPrecoder):
        return takes_rng(precoder._function.callable)
    return takes_rng(precoder.search)


def can_have_floor(precoder: Precoder) -> bool:
    """Only an exact search, or one on a reduced basis, is known to serve any singular channel."""
    if precoder.has_floor is not None:
        return precoder.has_floor
    is_exact = isinstance(precoder, SpherePrecoder) and precoder.num_candidates is None
    is_reduced = precoder._perturbs and precoder.reduction != "none"
    return not (is_built_in(precoder) and (is_exact or is_reduced))


def meets_singular_channels(precoder: Precoder) -> bool:
    """Whether its rare failures need double precision at any SNR."""
    return not can_have_floor(precoder) and precoder.regularization < _LEAST_SINGLE_REGULARIZATION


def least_noise(link: Link) -> dict[str, float]:
    """For each precision, the noise variance below which its rounding would pass for errors."""
    power = fading.user_powers(link).max()
    if link.draws_groups:
        power *= link.channels.user_powers.max() / link.channels.mean_power
    scale, hidden = _ROUNDING_MARGIN * link.num_antennas * power, fading.csi_error_variance(link)
    return {name: scale * float(np.finfo(name).eps) - hidden for name in ("single", "double")}


def runs_in_double(precoder: Precoder, link: Link) -> bool:
    """A user's own may mix its float32 weights or constants with what it is given."""
    try:
        return is_built_in(precoder) or _traced(precoder, link, tf.complex128) is not None
    except (TypeError, ValueError, tf.errors.OpError):
        return False


def _step(precoder: Precoder, s: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, ...]:
    sent = precode_as_written(precoder, s, h, no, for_llrs=False)
    return sent.x, sent.gamma, sent.perturbation


def _trial_draws(link: Link) -> int:
    return max(_TRIAL_VECTORS // link.block_length, _LEAST_TRIAL_DRAWS)


def _trial_inputs(link: Link) -> tuple[tf.Tensor, tf.Tensor]:
    draws = draw(link, _trial_draws(link), "single", *tf.zeros([2], tf.int64))
    s = tf.transpose(complex_vector(sent_symbols(draws.cells, link.qams)))
    return s, complex_channel(draws.known_channel)[:, None]


def _traced(precoder: Precoder, link: Link, dtype: tf.DType) -> Any:
    shapes = (
        [_trial_draws(link), link.block_length, link.num_users],
        [_trial_draws(link), 1, link.num_users, link.num_antennas],
    )
    inputs = *(tf.TensorSpec(shape, dtype) for shape in shapes), tf.TensorSpec([], dtype.real_dtype)
    step = tf.function(lambda *x: _step(precoder, *x), autograph=False)
    return step.get_concrete_function(*inputs)


def _faults(
    step: Callable, link: Link, variances: Sequence[float], calls_python: bool
) -> list[str]:
    faults, (s, h) = [], _trial_inputs(link)
    for no in dict.fromkeys([min(variances), max(variances)]):
        x, _, t = step(s, h, tf.constant(no))
        if calls_python and not np.array_equal(t, step(s, h, tf.constant(no))[2], equal_nan=True):
            faults.append(_UNSEEDED)
        powers = np.ma.masked_invalid(np.sum(np.abs(x) ** 2, -1).mean(-1))
        if abs(powers.mean() - 1) > _POWER_TOLERANCE + 5 * powers.std() / len(powers) ** 0.5:
            faults.append(
                f"sends a mean power of {powers.mean():.2g}, but the SNR assumes 1, so its curve "
                "is shifted; scale x to unit power"
            )
        if np.any(np.abs(t - np.round(t)) > 1e-3):
            faults.append(
                "chooses a t that is not whole, which the receivers' modulo cannot remove, so it "
                "is no vector perturbation; round t"
            )
    return faults
