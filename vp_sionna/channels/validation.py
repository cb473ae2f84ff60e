"""The checks of a link that must run it, and the name by which a results file knows it."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from vp_sionna.backend.graphs import Graph
from vp_sionna.channels import correlation, estimates
from vp_sionna.channels.fading import fixed_draws
from vp_sionna.spec.link import Link
from vp_sionna.user_code import graph_digest
from vp_sionna.user_code.channel_functions import check_independence, trace

_USE_KNOWN = "make the estimates beforehand, and pass vp.load_channels(..., known=...)"


def channel_name(link: Link) -> str:
    """Return the column `channel`. Raise if the link's `spatial_corr` does not suit it."""
    settings = link.spatial_corr, link.num_users, link.num_antennas
    correlation.check_correlation(*settings)
    name = link.channel_name(correlation.fading_name(*settings))
    if link.csi is None:
        return name
    graph = _csi_graph(link.csi, link)
    digest, _, _ = graph_digest.digest_of(graph, graph.variables).partition("@")
    return f"{name} csi-{digest}"


def check_link(link: Link) -> None:
    """Raise or warn if the user's code or estimates would falsify a sweep of `link`."""
    size = link.num_users, link.num_antennas
    if correlation.is_foreign(link.spatial_corr):
        correlate = functools.partial(correlation.correlate, link.spatial_corr)
        check_independence("spatial_corr", correlate, link.spatial_corr, *size)
    if link.csi is not None:
        _check_csi(link.csi, link)
    check_estimate(link)


def check_estimate(link: Link) -> None:
    """Raise if the transmitter's estimate cannot be made, and warn if no receiver can follow it."""
    if link.csi_correlation is not None and correlation.is_foreign(link.spatial_corr):
        first, second = (fixed_draws(link)[0] for _ in range(2))
        if not np.allclose(first, second, atol=0):
            raise ValueError(
                "csi_correlation applies spatial_corr to the earlier channel too, but this one is "
                f"random, so it would treat the two differently; {_USE_KNOWN}"
            )
    if link.csi is not None:
        estimates.warn_of_wrong_gain("the estimate that csi returns", *fixed_draws(link))
    elif link.has_stored_estimates:
        estimates.warn_of_wrong_gain("the estimate in known", *fixed_draws(link))


def _check_csi(csi: Callable, link: Link) -> None:
    graph = _csi_graph(csi, link)
    if graph_digest.calls_python(graph):
        raise ValueError(
            "csi calls Python from its graph, where a sweep can neither seed it nor see it change; "
            f"write it in TensorFlow, or {_USE_KNOWN}"
        )

    def with_new_seed(h: tf.Tensor) -> tf.Tensor:
        return estimates.run_csi(csi, h, tf.random.uniform([], 0, 2**62, tf.int64))

    check_independence("csi", with_new_seed, csi, link.num_users, link.num_antennas)
    if graph_digest.draws_unseeded(graph):
        warnings.warn(
            "csi draws random numbers, which the sweep cannot seed, so its counts are not "
            "reproducible; give it an argument rng and draw from that, or use zeta_db in place of "
            "vp.CSIError",
            stacklevel=1,
        )


def _csi_graph(csi: Callable, link: Link) -> Graph:
    def run(h: tf.Tensor) -> tf.Tensor:
        return estimates.run_csi(csi, h, tf.zeros([], tf.int64))

    fixed_draws(link, 2)  # A network builds its weights in its first call.
    try:
        return trace(run, link.num_users, link.num_antennas)
    except (NotImplementedError, AttributeError, tf.errors.OperatorNotAllowedInGraphError) as error:
        raise ValueError(
            f"csi cannot be traced ({error}); write it with TensorFlow's operations, or "
            f"{_USE_KNOWN}"
        ) from error
