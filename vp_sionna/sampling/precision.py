"""Says where single precision is too coarse for a sweep."""

import numpy as np

from vp_sionna.channels import fading
from vp_sionna.sampling.curve import Curve
from vp_sionna.spec.link import Link

_LEAST_SINGLE_REGULARIZATION = 1e-3
# Rounding acts as noise of about eps |h_u|^2. This far above it, a BER is within 1% of double's.
_ROUNDING_MARGIN = 16


def meets_singular_channels(curve: Curve) -> bool:
    """Return whether the rare failures of `curve` need double precision at any SNR."""
    is_regularized = curve.options.regularization >= _LEAST_SINGLE_REGULARIZATION
    return not (curve.can_have_floor or is_regularized)


def least_noise(link: Link) -> dict[str, float]:
    """Return, for each precision, the noise variance below which rounding passes for errors."""
    power = fading.user_powers(link).max()
    if link.draws_groups:
        power *= link.channels.user_powers.max() / link.channels.mean_power
    scale = _ROUNDING_MARGIN * link.num_antennas * power
    hidden = fading.error_variances(link).min()
    return {name: scale * float(np.finfo(name).eps) - hidden for name in ("single", "double")}
