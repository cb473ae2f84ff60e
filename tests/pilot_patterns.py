"""Pilot patterns in which streams share resource elements, for either version of Sionna."""

import numpy as np
from sionna import phy

# How each stream's pilots differ from a common sequence, on the n-th pilot symbol and carrier k.
CODES = {
    "frequency cover": lambda u, users, n, k: (
        _comb(u, users, k) * (-1) ** (u * (k // _half(users)))
    ),
    "time cover": lambda u, users, n, k: _comb(u, users, k) * (-1) ** (u * n),
    "cyclic shifts": lambda u, users, n, k: np.exp(2j * np.pi * u * k / users),
    "staggered": lambda u, users, n, k: k % 12 == (u + 6 * n) % 12,
}
# The type of NR's DMRS, its length in symbols, and the ports of up to four streams.
DMRS = {
    "type 1": (1, 1, [0, 1, 2, 3]),
    "type 2": (2, 1, [0, 1, 2, 3]),
    "double type 1": (1, 2, [0, 1, 4, 5]),
    "double type 2": (2, 2, [0, 1, 6, 7]),
}
SHARED = ["frequency cover", "time cover", "cyclic shifts", *DMRS]


def _half(users):
    return (users + 1) // 2


def _comb(u, users, k):
    return k % _half(users) == u // 2


def code_length(name, users):
    """The subcarriers after which a code of `CODES` repeats."""
    return {"frequency cover": 2 * _half(users), "time cover": _half(users)}.get(name, users)


def resource_grid(name, users, carriers, rng, symbols=(2, 11), steps=14):
    """NR's patterns have pilot symbols of their own, and need 14 steps."""
    if name == "kronecker":
        return phy.ofdm.ResourceGrid(
            steps, carriers, 30e3, 1, users, 0, (0, 0), False, name, list(symbols)
        )
    if name in DMRS:
        mask, pilots = _dmrs(*DMRS[name], carriers)
    else:
        mask = np.isin(np.indices([steps, carriers])[0], symbols)
        u, n, k = np.indices([users, len(symbols), carriers])
        pilots = CODES[name](u, users, n, k) * 1j ** rng.integers(4, size=k.shape[1:])
    pilots = pilots[:users].reshape(1, users, -1)
    pilots = pilots / np.sqrt(np.mean(abs(pilots) ** 2, -1, keepdims=True))
    masks = np.tile(mask, [1, users, 1, 1]).astype(np.int32)
    pattern = phy.ofdm.PilotPattern(masks, pilots.astype(np.complex64))
    return phy.ofdm.ResourceGrid(steps, carriers, 30e3, 1, users, pilot_pattern=pattern)


def _dmrs(kind, length, ports, carriers):
    config = phy.nr.PUSCHConfig(num_layers=4, num_antenna_ports=4, n_size_bwp=carriers // 12)
    config.dmrs.config_type, config.dmrs.length, config.dmrs.additional_position = kind, length, 1
    config.dmrs.dmrs_port_set = ports
    pattern = phy.nr.PUSCHPilotPattern([config])
    return np.asarray(pattern.mask)[0, 0], np.asarray(pattern.pilots)[0]


def least_squares(y, grid):
    """The data [batch, streams, n] in y [batch, streams, symbols, carriers], over a real gain."""
    is_pilot = np.asarray(grid.pilot_pattern.mask)[0, 0] > 0
    pilots = np.asarray(grid.pilot_pattern.pilots)[0]
    gain = np.sum(y[..., is_pilot] * pilots.conj(), -1).real / np.sum(abs(pilots) ** 2, -1)
    return y[..., ~is_pilot] / gain[..., None]
