"""The shaped receiver by explicit sums over t, and the capacity, in float64 NumPy."""

import itertools

import numpy as np
from scipy import special

from tests import reference


def amplitudes(bits):
    size = 2 ** (bits // 2)
    return ((np.arange(size) + 0.5) / size - 0.5) * reference.tau(bits)


def spread(power, bits):
    """2v, by bisection. From 3 tau^2 on, the sum over t is an integral."""
    tau, (values, places) = reference.tau(bits), np.unique(power, return_inverse=True)
    s = amplitudes(bits)[:, None]
    extra = (s + tau * np.arange(-10, 11)) ** 2 - s**2
    low, high = np.full((2, len(values)), [[1e-4], [3 * tau**2]])
    for _ in range(36):
        middle = np.sqrt(low * high)
        weights = special.softmax(-extra / middle[:, None, None], -1)
        is_low = 2 * np.sum(weights * extra, -1).mean(-1) < np.maximum(values - 1, 1e-10)
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.where(values < 3 * tau**2, low, values)[places].reshape(np.shape(power))


def points(z, no_eff, power, bits, reach=6):
    """The s + tau t that could explain z, and their log priors, both [..., t, s]."""
    tau, s = reference.tau(bits), amplitudes(bits)
    z, no_eff, wide = (
        x[..., None, None] for x in np.broadcast_arrays(z, no_eff, spread(power, bits))
    )
    turns = np.arange(-reach, reach + 1)[:, None]
    norms = special.logsumexp(-((s + tau * turns) ** 2) / np.minimum(wide, 2 * tau**2), -2)
    u = s + tau * (turns + np.rint(z * wide / (wide + no_eff) / tau))
    return u, -(u**2) / wide - norms[..., None, :]


def scores(z, no_eff, power, bits):
    u, priors = points(z, no_eff, power, bits)
    return priors - (z[..., None, None] - u) ** 2 / np.asarray(no_eff)[..., None, None]


def llrs(z, no_eff, power, bits, labels):
    logs = special.logsumexp(scores(z, no_eff, power, bits), -2)
    ones, zeros = ([special.logsumexp(logs[..., x == b], -1) for x in labels.T] for b in (1, 0))
    return np.stack(ones, -1) - np.stack(zeros, -1)


def likeliest(z, no_eff, power, bits):
    return scores(z, no_eff, power, bits).max(-2).argmax(-1)


def expected_errors(z, deviation, no_eff, power, sent, bits, labels):
    """Each point is decided between the two z at which its neighbours are as likely."""
    u, priors = (x.reshape(*z.shape, -1) for x in points(z, no_eff, power, bits))
    edges = (np.diff(u**2) - no_eff[..., None] * np.diff(priors)) / (2 * np.diff(u))
    edges = (edges - z[..., None]) / deviation[..., None]
    edges = np.pad(edges, [(0, 0)] * z.ndim + [(1, 1)], constant_values=(-np.inf, np.inf))
    tails = special.ndtr(-abs(edges))
    low, high = tails[..., :-1], tails[..., 1:]
    is_home = (edges[..., :-1] <= 0) & (edges[..., 1:] > 0)
    wrong = np.sum(labels[:, None] != labels, -1)[sent][..., np.arange(u.shape[-1]) % len(labels)]
    return np.sum(np.where(is_home, 1 - low - high, abs(low - high)) * wrong, -1)


def sum_capacity(h, no):
    """Moves power between pairs of users of the dual uplink, each time by the best amount."""
    gram, users = h @ h.conj().swapaxes(1, 2) / no, h.shape[1]
    powers = np.full(h.shape[:2], 1 / users)
    for i, j in list(itertools.combinations(range(users), 2)) * 25:
        a = np.linalg.solve(np.eye(users) + gram * powers[:, None], gram)
        own, other = a[:, i, i].real, a[:, j, j].real
        move = (own - other) / np.maximum(2 * (own * other - abs(a[:, i, j]) ** 2), 1e-30)
        move = np.clip(move, -powers[:, i], powers[:, j])
        powers[:, i] += move
        powers[:, j] -= move
    return np.linalg.slogdet(np.eye(users) + gram * powers[:, None])[1] / np.log(2)
