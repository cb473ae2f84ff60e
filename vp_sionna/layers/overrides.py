"""What a user's subclass of `Precoder` means to the links that are built around it."""

import math
from typing import Any

from vp_sionna.layers.precoder import Precoder
from vp_sionna.spec import options
from vp_sionna.spec.link import Link


def check_precoder(precoder: Any) -> Precoder:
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


def is_built_in(precoder: Precoder) -> bool:
    """Whether its class and options say all there is to know about a layer."""
    return precoder._identity() is not None


def overridden_entries(precoder: Precoder) -> list[str]:
    """The ways into `precoder` that run a user's code, and that its stages would bypass."""
    return [name for name in precoder._overridden() if name in ("__call__", "call", "precode")]
