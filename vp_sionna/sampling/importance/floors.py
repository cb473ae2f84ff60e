"""Which rare channels a precoder can fail on, as importance sampling must know it."""

import math

import numpy as np
import tensorflow as tf

from vp_sionna.channels.law import ChannelLaw
from vp_sionna.lattice.real_form import real_channel
from vp_sionna.layers.precoder import Precoder
from vp_sionna.layers.sphere import SpherePrecoder
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.importance.densities import weigh
from vp_sionna.sampling.importance.tilting import Mixture
from vp_sionna.spec import names

_PROBES = 200
_DECAYS = 5  # Combinations are drawn until their error probability has fallen by e^-5.
_LEAST_SINGLE_REGULARIZATION = 1e-3


def can_have_floor(precoder: Precoder) -> bool:
    """Only an exact search, or one on a reduced basis, is known to serve any singular channel."""
    is_exact = isinstance(precoder, SpherePrecoder) and precoder.num_candidates is None
    return not (names.is_built_in(precoder) and (is_exact or precoder.factor_rule.is_reduced))


def needs_double(precoder: Precoder) -> bool:
    """Whether the channels that decide its BER are too singular for single precision."""
    return not can_have_floor(precoder) and precoder.regularization < _LEAST_SINGLE_REGULARIZATION


def largest_norm(precoder: Precoder, link: Link, no: float) -> float:
    """The largest |a|^2 whose short a^H h matters; 0 where a floor would outweigh the large ones.

    The loading adds alpha |a|^2 to the energy of a^H h, which makes a long combination harmless.
    """
    if can_have_floor(precoder):
        return 0
    alpha = precoder.regularization * link.law.num_users * (no + precoder.csi_error_variance)
    size = max(qam.size for qam in link.qams)
    return 2 * _DECAYS * size**2 * _disturbance(link, no) / alpha if alpha else math.inf


def harmful_eigenvalue(link: Link, no: float) -> float:
    """The eigenvalue of h h^H whose inverse lifts the noise to the constellation's spacing."""
    spacing = min(qam.spacing for qam in link.qams)
    return 2 * link.law.num_users * _disturbance(link, no) / spacing**2


def typical_weight(mixture: Mixture, law: ChannelLaw, eigenvalue: float) -> float:
    """The median weight of Rayleigh channels whose least eigenvalue is lowered to `eigenvalue`."""
    shape = _PROBES, law.num_users, law.num_antennas, 2
    white = np.random.default_rng(0).normal(size=shape) @ [0.5**0.5, 0.5**0.5 * 1j]
    left, values, right = np.linalg.svd(white, full_matrices=False)
    values[:, -1] = np.minimum(values[:, -1], eigenvalue**0.5)
    channel = real_channel(tf.constant(left * values[:, None] @ right))
    return float(f"{np.median(weigh(channel, channel[:0], *mixture.density_tables)[0]):.2g}")


def _disturbance(link: Link, no: float) -> float:
    return no + float(link.law.csi_error_variances[0])
