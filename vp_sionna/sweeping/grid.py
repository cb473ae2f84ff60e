"""The links of a sweep: every combination of the values that were listed. Free of TensorFlow."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from vp_sionna.spec import checks

MAX_LINKS = 256
MAX_GRID_POINTS = 10_000

LinkSettings = dict[str, Any]
"""The keywords of `vp.sweep` that describe one link, with both sizes and without any None."""


def _correlation(value: Any) -> float:
    if checks.number("correlation", value, 0, 1) == 1:
        raise ValueError("correlation = 1 makes all antennas alike; use a value below 1")
    return float(value)


_SWEEPABLE: dict[str, Callable[[Any], Any]] = {
    "num_users": lambda x: checks.integer("the number of users", x, 1, checks.MAX_USERS),
    "num_antennas": lambda x: checks.integer("the number of antennas", x, 1, checks.MAX_ANTENNAS),
    "num_bits_per_symbol": checks.bits_per_symbol,
    "block_length": checks.block_length,
    "zeta_db": lambda x: checks.decibels("zeta_db", x),
    "k_factor_db": lambda x: checks.decibels("k_factor_db", x),
    "correlation": _correlation,
}
_RAYLEIGH_ONLY = ("spatial_corr", "correlation", "k_factor_db")


def given_settings(**settings: Any) -> dict[str, Any]:
    """The checked settings that are not None. Those that can be swept come as lists."""
    given = {name: value for name, value in settings.items() if value is not None}
    for name in _SWEEPABLE.keys() & given.keys():
        given[name] = checks.swept_values(name, given[name], _SWEEPABLE[name])
    if "path_loss_db" in given:
        given["path_loss_db"] = checks.path_losses(given["path_loss_db"])
    if not checks.flag("csi_per_user", given.get("csi_per_user", False)):
        given.pop("csi_per_user", None)
    if "channels" in given:
        if not hasattr(given["channels"], "digest"):
            raise TypeError(
                "channels must come from vp.load_channels(file_or_array, axes), which names the "
                f"axes; got {type(given['channels']).__name__}"
            )
        refuse_beside_channels(given)
    if {"correlation", "spatial_corr"} <= given.keys():
        raise ValueError("correlation is a short form of spatial_corr; pass one, not both")
    return given


def refuse_beside_channels(settings: dict[str, Any]) -> None:
    """Raise for a setting that shapes random fading, and so cannot go with stored channels."""
    for name in _RAYLEIGH_ONLY:
        if settings.get(name) is not None:
            raise ValueError(
                f"{name} shapes random fading, which a channel file replaces; pass it or "
                "channels, not both"
            )


def links_of(given: dict[str, Any], points_per_link: int) -> list[LinkSettings]:
    """Each combination, once all are known to be possible."""
    listed = {name: given[name] for name in _SWEEPABLE if name in given}
    count = math.prod(map(len, listed.values()))
    if count > 1 and (count > MAX_LINKS or count * points_per_link > MAX_GRID_POINTS):
        sizes = " x ".join(f"{len(x)} {name}" for name, x in listed.items() if len(x) > 1)
        raise ValueError(
            f"the grid has {count} links ({sizes}) and {count * points_per_link} points, past the "
            f"limit of {MAX_LINKS} links and {MAX_GRID_POINTS} points; list fewer values, or split "
            "it over several files"
        )
    links = [given | dict(zip(listed, values)) for values in itertools.product(*listed.values())]
    for link in links:
        link["num_users"], link["num_antennas"] = _size(link)
        checks.user_count("path_loss_db", link.get("path_loss_db"), link["num_users"])
    return links


def _size(link: dict[str, Any]) -> tuple[int, int]:
    """(U, M): as given, else those of the channel set; M defaults to U, and U to 4."""
    if "channels" not in link:
        users = link.get("num_users", 4)
        return checks.link_size(users, link.get("num_antennas", users))
    stored = link["channels"].h.shape[1:]
    users, antennas = link.get("num_users", stored[0]), link.get("num_antennas", stored[1])
    if users > stored[0] or antennas != stored[1]:
        raise ValueError(
            f"the channels have {stored[0]} users and {stored[1]} antennas, not {users} and "
            f"{antennas}; leave the sizes out, or choose a subset with --select-users and "
            "--select-antennas"
        )
    if "num_users" not in link and users > antennas:
        raise ValueError(
            f"the channels have {users} locations for {antennas} antennas; say with num_users how "
            "many to serve at once"
        )
    link["channels"].check_group(users)
    return checks.link_size(users, antennas)
