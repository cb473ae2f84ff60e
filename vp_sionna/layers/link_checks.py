"""Checks that a precoder suits the link that a model, a sweep or a grid builds around it."""

import math

from vp_sionna.layers.precoder import Precoder
from vp_sionna.spec import options
from vp_sionna.spec.link import Link


def check_precoder(precoder: object) -> Precoder:
    """Return `precoder` if it is one that the receivers can follow."""
    if not isinstance(precoder, Precoder):
        raise TypeError(f"precoder must be a layer such as vp.FSEPrecoder(), got {precoder!r}")
    if precoder._perturbs and not math.isclose(precoder.tau, precoder.search_qam.tau, rel_tol=1e-6):
        raise ValueError(
            f"{type(precoder).__name__} has tau = {precoder.tau:g}, but the receivers take the "
            f"modulo of the constellation, {precoder.search_qam.tau:g}; for another period, "
            "write the link as a model with its own receiver"
        )
    return precoder


def check_on_link(precoder: Precoder, link: Link) -> None:
    """Raise unless a sweep or a model can run `precoder` on `link`."""
    check_precoder(precoder).check_users(link.num_users)
    shared = {name: getattr(precoder, name) for name in options.defaults()}
    options.check_swept_link(shared, link.block_length)
