"""The checks of a link that must run it, and the name by which a results file knows it."""

import functools
import warnings

from vp_sionna.channels import correlation, estimates
from vp_sionna.channels.fading import fixed_draws
from vp_sionna.precoding.rng import needs_rng, takes_rng
from vp_sionna.spec.link import Link
from vp_sionna.user_code.channel_functions import ChannelTrial
from vp_sionna.user_code.seeding import BUILT_IN, Sources, worst_of


def channel_name(link: Link) -> str:
    """Return the column `channel`."""
    trials = _trials(link)
    if "spatial_corr" in trials:
        fading = f"correlated-{trials['spatial_corr'].digest}"
    else:
        fading = correlation.fading_name(link.spatial_corr, link.num_users, link.num_antennas)
    if "csi" in trials:
        return f"{link.channel_name(fading)} csi-{trials['csi'].digest}"
    return link.channel_name(fading)


def link_sources(link: Link) -> Sources:
    """Return where the user's functions in `link` get their random numbers."""
    found = [trial.sources for trial in _trials(link).values()]
    if not found:
        return BUILT_IN
    states = {id(state): state for sources in found for state in sources.states}
    draws = any(sources.draws for sources in found)
    if correlation.is_foreign(link.spatial_corr) and needs_rng(link.spatial_corr):
        draws = True
    if link.csi is not None and takes_rng(link.csi):
        draws = True
    unseeded = worst_of(*(sources.unseeded for sources in found))
    return Sources(list(states.values()), draws, unseeded)


def check_link(link: Link) -> None:
    """Raise or warn if the user's code or estimates would falsify a sweep of `link`."""
    correlation.check_correlation(link.spatial_corr, link.num_users, link.num_antennas)
    trials = _trials(link).values()
    for trial in trials:
        trial.refuse_dependent_channels()
    check_estimate(link)
    for trial in trials:
        if trial.sources.unseeded:
            warnings.warn(trial.sources.unseeded.warning, stacklevel=1)


def check_estimate(link: Link) -> None:
    """Raise if the transmitter's estimate cannot be made, and warn if no receiver can follow it."""
    if link.csi_correlation is not None and correlation.is_foreign(link.spatial_corr):
        sources = _correlation_trial(link).sources
        if sources.draws or sources.unseeded:
            raise ValueError(
                "csi_correlation applies spatial_corr to the earlier channel too, but this one is "
                "random, so it would treat the two differently; give it an argument rng and draw "
                "from that alone"
            )
    if link.csi is not None:
        estimates.warn_of_wrong_gain("the estimate that csi returns", *fixed_draws(link))
    elif link.has_stored_estimates:
        estimates.warn_of_wrong_gain("the estimate in known", *fixed_draws(link))


def _trials(link: Link) -> dict[str, ChannelTrial]:
    trials = {}
    if correlation.is_foreign(link.spatial_corr):
        trials["spatial_corr"] = _correlation_trial(link)
    if link.csi is not None:
        run = functools.partial(estimates.run_csi, link.csi)
        trials["csi"] = ChannelTrial("csi", link.csi, run, (link.num_users, link.num_antennas))
    return trials


def _correlation_trial(link: Link) -> ChannelTrial:
    run = functools.partial(correlation.correlate, link.spatial_corr)
    return ChannelTrial("spatial_corr", link.spatial_corr, run, (link.num_users, link.num_antennas))
