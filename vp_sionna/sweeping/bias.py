"""Warns of a regularisation so strong that the classic receiver decides wrongly without noise."""

import warnings

from vp_sionna.channels.fading import error_variances, user_powers
from vp_sionna.precoding.options import Options
from vp_sionna.sampling import Snr
from vp_sionna.spec.link import Link


def warn_of_bias(label: str, options: Options, link: Link, highest: Snr) -> None:
    """Warn if the options, and not the noise, shrink the outer symbols out of their regions."""
    size, no = max(qam.size for qam in link.qams), highest.no or 0.0
    if options.is_shaped or size == 2:
        return
    energy = link.num_antennas * user_powers(link).mean()

    def loss(noise: float) -> float:
        """The share of its symbol that a user loses if the users' channels are orthogonal."""
        alpha = link.num_users * noise
        return alpha / (alpha + energy)

    own = loss(options.regularization * (no + options.csi_error_variance))
    if own * (size - 1) > 1 and own > 2 * loss(no + error_variances(link).mean()):
        warnings.warn(
            f"the regularization of {label!r} shrinks what the users receive to {1 - own:.2g} of "
            "their symbols, which the classic receiver does not undo, so it decides the outer "
            "symbols wrongly; add receiver=shaped and normalization=block, with a block_length "
            "of 8 or more",
            stacklevel=8,
        )
