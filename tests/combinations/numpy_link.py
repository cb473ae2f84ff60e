"""The link of the manual in float64 NumPy, sharing no code with the package.

Arrays have C draws of F vectors: s is [C, F, U], h is [C, U, M], and real forms end in K = 2U.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tests import reference, shaped_reference
from tests.reference import complex_normal, real

_measured = {}


class Draws(NamedTuple):
    h: np.ndarray
    known: np.ndarray
    error_variance: np.ndarray  # [C, U]
    pam_indices: np.ndarray  # the index of each amplitude, [C, F, K]
    noise: np.ndarray  # CN(0, 1), [C, F, U]


class Sent(NamedTuple):
    x: np.ndarray
    gamma: np.ndarray  # [C, F, U], as are the next
    interference: np.ndarray
    power: np.ndarray


def user_bits(case):
    return np.broadcast_to(case.bits, case.users)


def periods(case):
    return np.array([reference.tau(bits) for bits in user_bits(case)])


def has_modulo(case):
    return case.precoder not in ("zf", "mmse")


def has_prior(case):
    return has_modulo(case) and "receiver" in case.options


def as_complex(x):
    re, im = np.split(x, 2, -1)
    return re + 1j * im


def symbols(case, pam_indices):
    sizes = np.tile(2 ** (user_bits(case) // 2), 2)
    return as_complex((pam_indices + 0.5) / sizes - 0.5) * periods(case)


# Fading


def stored_channels(case):
    """Locations of unequal power; among those for groups, one is blocked in half the set."""
    locations = case.users + 3 * (case.link["channels"] == "groups")
    h = complex_normal(case.rng(), 40, locations, case.link["num_antennas"])
    h *= np.linspace(1.4, 0.6, locations)[:, None]
    h[::2, 1:2] *= locations == case.users
    return h


def stored_estimates(case):
    """The weaker a location, the worse it is known."""
    h = stored_channels(case)
    noise = complex_normal(np.random.default_rng([case.seed, 2]), *h.shape)
    return h + np.linspace(0.05, 0.2, h.shape[1])[:, None] * noise


def crosstalk(h):
    """A user's `csi`, which NumPy and TensorFlow can both run."""
    return h + 0.1 * h[:, ::-1, ::-1] + 0.02


def correlations(case):
    """Each user's r_tx, and r_rx."""

    def exponential(rho, size):
        lags = np.subtract.outer(range(size), range(size))
        return abs(rho) ** abs(lags) * np.exp(1j * np.angle(rho) * lags)

    users, antennas, kind = case.users, case.link["num_antennas"], case.link.get("spatial_corr")
    if kind == "per user":
        r_tx = [exponential(0.7 * 1j**u, antennas) * (1.5 - 0.3 * u) for u in range(users)]
        return np.array(r_tx), np.eye(users)
    if kind == "kronecker":
        return 1.5 * exponential(0.5 + 0.4j, antennas)[None], exponential(0.3 - 0.4j, users)
    return exponential(case.link.get("correlation", 0.0), antennas)[None], np.eye(users)


def fading(case, count, rng):
    """h and the first estimate, who is served and their mean powers [C or 1, U], and the mean
    power of whoever may be served.
    """
    users, antennas = case.users, case.link["num_antennas"]
    if "channels" in case.link:
        stored = stored_channels(case)
        powers, is_open = np.mean(abs(stored) ** 2, -1), stored.any(-1)
        picks, served = rng.integers(len(stored), size=count), np.arange(users)[None]
        if case.link["channels"] == "groups":
            served = np.argsort(rng.random(is_open[picks].shape) - is_open[picks])[:, :users]
        own = (powers.sum(0) / is_open.sum(0))[served]
        pooled = powers[is_open].mean() if case.link["channels"] == "groups" else own
        known = stored_estimates(case) if case.has_known else stored
        return stored[picks[:, None], served], known[picks[:, None], served], served, own, pooled
    r_tx, r_rx = correlations(case)

    def scattered():
        h = np.linalg.cholesky(r_rx) @ complex_normal(rng, count, users, antennas)
        return reference.received(np.linalg.cholesky(r_tx).conj(), h)

    h = known = scattered()
    if rho := case.link.get("csi_correlation"):
        h, known = rho * h + np.sqrt(1 - rho**2) * scattered(), rho * h
    k = 10 ** (case.link.get("k_factor_db", -np.inf) / 10)
    angle, phase = rng.uniform(-np.pi / 2, np.pi / 2, (2, count, users, 1))
    direct = np.exp(1j * (np.pi * np.arange(antennas) * np.sin(angle) + 2 * phase))
    own = (r_tx[None, :, 0, 0].real + k) / (1 + k)
    h, known = ((x + np.sqrt(k) * direct) / np.sqrt(1 + k) for x in (h, known))
    return h, known, np.arange(users)[None], own, own


def estimated(case, count, rng):
    """h, what the transmitter knows, who is served, and the variance of the Gaussian error."""
    h, known, served, own, pooled = fading(case, count, rng)
    gains = 10 ** (-np.broadcast_to(case.link.get("path_loss_db", 0), case.users) / 10)
    h, known = (x * np.sqrt(gains)[:, None] for x in (h, known))
    power = own * gains if case.link.get("csi_per_user") else np.mean(pooled * gains)
    variance = np.broadcast_to(power * 10 ** (-case.link.get("zeta_db", np.inf) / 10), h.shape[:2])
    known = known + np.sqrt(variance)[..., None] * complex_normal(rng, *h.shape)
    if "feedback_bits" in case.link:
        known = reference.fed_back(rng, known, case.link["feedback_bits"])
    if "csi" in case.link:
        known = crosstalk(known)
    return h, known, np.broadcast_to(served, h.shape[:2]), variance


def long_run_variances(case):
    """The measured error of each location in each place of a group, [locations, U]."""
    if (key := repr((case.link, case.seed, case.has_known))) not in _measured:
        h, known, served, _ = estimated(case, 40_000, np.random.default_rng([case.seed, 3]))
        errors = np.mean(abs(h - known) ** 2, -1)
        _measured[key] = np.tile(errors.mean(0), (served.max() + 1, 1))
        if case.link.get("channels") == "groups" and "csi" not in case.link:
            for location in range(served.max() + 1):
                _measured[key][location] = errors.mean(0, where=served == location)
    return _measured[key]


def draw(case, count, rng):
    h, known, served, variance = estimated(case, count, rng)
    if case.has_known or {"csi_correlation", "feedback_bits", "csi"} & set(case.link):
        variance = long_run_variances(case)[served, np.arange(case.users)]
    shape = count, case.link.get("block_length", 1)
    pam_indices = rng.integers(
        np.tile(2 ** (user_bits(case) // 2), 2), size=(*shape, 2 * case.users)
    )
    return Draws(h, known, variance, pam_indices, complex_normal(rng, *shape, case.users))


# Precoding


def alpha(case):
    regularization = 0 if case.precoder == "zf" else case.options.get("regularization", 1)
    return regularization * case.users * (case.no + case.options.get("csi_error_variance", 0))


def amplitudes(case, h):
    powers = np.sum(abs(h) ** 2, -1)
    if "power_allocation" not in case.options:
        powers = np.ones_like(powers)
    elif case.options["power_allocation"] == "balanced":
        left, values, _ = np.linalg.svd(h, full_matrices=False)
        beams = np.sum(abs(left * (values / (values**2 + alpha(case)))[:, None]) ** 2, -1)
        powers = powers**0.15 / beams**0.85
    return np.sqrt(powers / powers.mean(-1, keepdims=True)) * case.options.get("user_gains", 1)


def extended(case, h):
    """[H^T; sqrt(alpha) I], in units in which every period is 1."""
    ridge = np.tile(np.sqrt(alpha(case)) * np.eye(2 * case.users), (len(h), 1, 1))
    matrix = np.concatenate([reference.real_matrix(h).swapaxes(1, 2), ridge], 1)
    return matrix / np.tile(amplitudes(case, h) * periods(case), 2)[:, None]


def sorted_order(matrix, num_largest):
    count, _, levels = matrix.shape
    draws, order = np.arange(count), np.zeros((count, levels), int)
    handicap = np.tile(np.repeat([1, 1.001], levels // 2), (count, 1))
    for level in range(levels):
        norms = np.maximum(np.sum(matrix**2, 1), 1e-300)
        with np.errstate(over="ignore"):
            order[:, level] = np.argmin(norms ** (-1 if level < num_largest else 1) * handicap, 1)
        handicap[draws, order[:, level]] = np.inf
        unit = matrix[draws, :, order[:, level]]
        unit = (unit / np.linalg.norm(unit, axis=1, keepdims=True))[..., None]
        matrix = matrix - unit * np.sum(unit * matrix, 1, keepdims=True)
    return order


def beam(lower, s, count, full, survivors):
    """All children on `full` levels; then the best `survivors`, or without any each path's best."""
    u, metric = np.zeros((len(s), 1, 0)), np.zeros((len(s), 1))
    vectors, reach = np.arange(len(s))[:, None], count // 2 if count else np.inf
    for k in range(s.shape[1]):
        diagonal, own = lower[:, k, k, None, None], s[:, k, None, None]
        offset = u @ lower[:, k, :k, None]
        if k < full or survivors:
            t = np.arange(-reach, reach + 1) + 0 * offset
        else:
            t = np.clip(np.rint(-offset / diagonal - own), -reach, reach)
        metric = (metric[..., None] + (offset + diagonal * (own + t)) ** 2).reshape(len(s), -1)
        kept = np.argsort(metric)[:, :survivors]
        last = (own + t).reshape(len(s), -1)[vectors, kept, None]
        u, metric = np.dstack([u[vectors, kept // t.shape[-1]], last]), metric[vectors, kept]
    return np.rint(u[:, 0] - s)


def thp(lower, s, tau, count):
    return beam(lower, s / tau, count, 0, None), s.shape[1]


def nodes(case):
    """Per vector, or None for the sphere encoder, whose count has its own test."""
    levels, options = 2 * case.users, case.options
    count = options.get("num_candidates", {"fse": 3, "qrdm": 9}.get(case.precoder))
    if case.precoder == "fse":
        return sum(count ** min(k + 1, options.get("num_full_levels", 2)) for k in range(levels))
    if case.precoder == "qrdm":
        return sum(
            count * min(count**k, options.get("num_survivors", count)) for k in range(levels)
        )
    return {"zf": 0, "mmse": 0, "se": None}.get(case.precoder, levels)


def closest(lower, s, count):
    """The optimum, from all points within a radius that grows until it holds one."""
    best, reach = np.full(s.shape, np.nan), count // 2 if count else np.inf
    radius = 0.2 * np.abs(np.linalg.det(lower)) ** (2 / s.shape[1])
    while len(owner := np.flatnonzero(np.isnan(best[:, 0]))[:2000]):
        radius[owner] *= 1.4
        u, metric = np.zeros((len(owner), 0)), np.zeros(len(owner))
        for k in range(s.shape[1]):
            diagonal = abs(lower[owner, k, k])
            ideal = -np.sum(u * lower[owner, k, :k], 1) / lower[owner, k, k] - s[owner, k]
            room = np.sqrt(np.maximum(radius[owner] - metric, 0)) / diagonal
            low = np.maximum(np.ceil(ideal - room), -reach)
            sizes = np.maximum(np.minimum(np.floor(ideal + room), reach) - low + 1, 0).astype(int)
            parent = np.repeat(np.arange(len(owner)), sizes)
            t = low[parent] + np.arange(len(parent)) - (np.cumsum(sizes) - sizes)[parent]
            metric = metric[parent] + (diagonal[parent] * (t - ideal[parent])) ** 2
            owner = owner[parent]
            u = np.column_stack([u[parent], s[owner, k] + t])
        ranked = np.argsort(metric)
        found, first = np.unique(owner[ranked], return_index=True)
        best[found] = u[ranked[first]]
    return np.rint(best - s)


def defines_t(case):
    """The docs leave open which reduced basis is found, and where a budget ends a search."""
    is_exact = case.precoder == "se" and "num_candidates" not in case.options
    is_open = "max_nodes" in case.options or ("reduction" in case.options and not is_exact)
    return not (is_open and has_modulo(case))


def search(case, s, h):
    """t, as complex [C, F, U]."""
    if not has_modulo(case) or case.precoder == "round":
        return np.zeros_like(s)
    options, matrix, levels = case.options, extended(case, h), 2 * case.users
    count = options.get("num_candidates", {"fse": 3, "qrdm": 9}.get(case.precoder))
    full = options.get("num_full_levels", 2) if case.precoder == "fse" else 0
    order = np.tile(np.arange(levels), (len(h), 1))
    if options.get("ordering") == "user":
        order = order // 2 + order % 2 * case.users
    if options.get("ordering") == "sorted" or case.precoder == "se":  # Any order has the optimum.
        order = sorted_order(matrix, full)
    r = np.linalg.qr(np.take_along_axis(matrix, order[:, None], 2), mode="r")
    lower = np.repeat(np.linalg.inv(r).swapaxes(1, 2), s.shape[1], 0)
    ordered = np.take_along_axis(real(s / periods(case)), order[:, None], 2).reshape(-1, levels)
    if case.precoder == "se":
        t = closest(lower, ordered, count)
    else:
        survivors = options.get("num_survivors", count) if case.precoder == "qrdm" else None
        t = beam(lower, ordered, count, full, survivors)
    t = t.reshape(*s.shape[:2], levels)
    return as_complex(np.take_along_axis(t, np.argsort(order)[:, None], 2))


def transmit(case, s, h, t):
    """The interference is without any CSI error."""
    left, values, right = np.linalg.svd(h, full_matrices=False)
    values, a, back = values[:, None], amplitudes(case, h)[:, None], left.conj().swapaxes(1, 2)
    inverse = right.conj().swapaxes(1, 2) * (values / (values**2 + alpha(case))) @ back * a
    leak = left * (alpha(case) / (values**2 + alpha(case))) @ back * a
    u = s + periods(case) * t
    v, missed = (reference.received(matrix[:, None], u) for matrix in (inverse, leak))
    gamma, interference = np.sum(abs(v) ** 2, -1, keepdims=True), abs(missed) ** 2
    if not has_modulo(case):
        gamma = np.sum(abs(inverse) ** 2, (1, 2))[:, None, None]
        interference = np.sum(abs(leak) ** 2, 2)[:, None]
    elif case.options.get("normalization") == "block":
        gamma, interference = (x.mean(1, keepdims=True) for x in (gamma, interference))
    if "receiver" in case.options:
        if not has_modulo(case):  # The mean over the data is that over these vectors.
            u = np.sqrt(case.users) * np.eye(case.users)[None]
            missed = reference.received(leak[:, None], u)
        loss = np.sum(missed * u.conj(), 1, keepdims=True).real / np.sum(
            abs(u) ** 2, 1, keepdims=True
        )
        loss = np.minimum(loss, (1 - 1e-6) * a)
        interference, a = np.mean(abs(missed - loss * u) ** 2, 1, keepdims=True), a - loss
    power = 1 + np.mean(abs(s + periods(case) * t) ** 2 - abs(s) ** 2, 1, keepdims=True)
    by_user = (np.broadcast_to(x, s.shape) for x in (gamma / a**2, interference / a**2, power))
    return Sent(v / np.sqrt(gamma), *by_user)


# Receiving


def axis_labels(bits):
    """The bits of each amplitude, lowest first, by the recursion of 3GPP TS 38.211."""
    labels = np.array(list(np.ndindex(*[2] * (bits // 2))))
    amplitude = 0
    for depth, column in enumerate(labels.T[::-1]):
        amplitude = (1 - 2 * column) * (2**depth - amplitude)
    return labels[np.argsort(amplitude)]


def axis_llrs(z, no_eff, bits, modulo):
    """log P(1)/P(0) of an axis's bits, [..., bits / 2]."""
    labels, tau = axis_labels(bits), reference.tau(bits)
    distance = z[..., None] - ((np.arange(len(labels)) + 0.5) / len(labels) - 0.5) * tau
    copies = np.zeros(1)
    if modulo:
        distance, copies = distance - tau * np.rint(distance / tau), tau * np.arange(-8, 9)
        no_eff = np.minimum(no_eff, 4 * tau**2)  # Flat to 1e-17 from here on.
    logs = special.logsumexp(-((distance[..., None] + copies) ** 2) / no_eff[..., None, None], -1)
    ones, zeros = ([special.logsumexp(logs[..., x == b], -1) for x in labels.T] for b in (1, 0))
    return np.stack(ones, -1) - np.stack(zeros, -1)


def llrs(case, z, no_eff, power=None):
    """In Sionna's order: user by user, with the two axes taking turns."""
    users = []
    for user, bits in enumerate(user_bits(case)):
        own = z[..., user]
        axes = [
            axis_llrs(x, no_eff[..., user], bits, has_modulo(case))
            if power is None
            else shaped_reference.llrs(
                x, no_eff[..., user], power[..., user], bits, axis_labels(bits)
            )
            for x in (own.real, own.imag)
        ]
        users.append(np.stack(axes, -1).reshape(*own.shape, -1))
    return np.concatenate(users, -1)


def axis_errors(position, deviation, sent, bits, modulo):
    """The mean of the wrong bits. Cell i reaches from position i to i + 1."""
    labels = axis_labels(bits)
    size, wrong = len(labels), np.sum(labels[:, None] != labels, -1)
    position, deviation, sent = position[..., None], deviation[..., None], sent[..., None]
    if modulo:
        deviation = np.minimum(deviation, size)  # Flat to 1e-8 from here on.
        reach = int(7 * deviation.max()) + 3
        edges = np.floor(position) + np.arange(-reach, reach + 1)
        pam_indices = edges[..., :-1].astype(int) % size
    else:
        edges, pam_indices = np.array([-np.inf, *range(1, size), np.inf]), np.arange(size)
    edges = (edges - position) / deviation
    tails = special.ndtr(-abs(edges))
    low, high = tails[..., :-1], tails[..., 1:]
    is_home = (edges[..., :-1] <= 0) & (edges[..., 1:] > 0)
    return np.sum(np.where(is_home, 1 - low - high, abs(low - high)) * wrong[sent, pam_indices], -1)


def scores(case, draws, t):
    """Each draw's terms, by the name of their sum in a sweep's row."""
    sent, modulo = (
        transmit(case, symbols(case, draws.pam_indices), draws.known, t),
        has_modulo(case),
    )
    clean = np.sqrt(sent.gamma) * reference.received(draws.h[:, None], sent.x)
    noisy = real(clean + np.sqrt(sent.gamma * case.no) * draws.noise)
    no_eff = sent.gamma * (case.no + draws.error_variance[:, None]) + sent.interference
    clean, (errors, expected, lost) = real(clean), np.zeros((3, *sent.gamma.shape))
    for level in range(2 * case.users):
        user, pam_indices = level % case.users, draws.pam_indices[..., level]
        bits = user_bits(case)[user]
        labels = axis_labels(bits)
        size, spacing = len(labels), reference.tau(bits) / len(labels)
        z, error = noisy[..., level], no_eff[..., user]
        deviation = np.sqrt(sent.gamma[..., user] * case.no / 2)
        if has_prior(case):
            known = error, sent.power[..., user]
            decided = shaped_reference.likeliest(z, *known, bits)
            expected[..., user] += shaped_reference.expected_errors(
                clean[..., level], deviation, *known, pam_indices, bits, labels
            )
        else:
            decided = np.floor(z / spacing + size / 2).astype(int)
            decided = decided % size if modulo else np.clip(decided, 0, size - 1)
            position = clean[..., level] / spacing + size / 2
            expected[..., user] += axis_errors(
                position, deviation / spacing, pam_indices, bits, modulo
            )
        errors[..., user] += np.sum(labels[decided] != labels[pam_indices], -1)
        if "rate" in case.measures:
            llr = (
                shaped_reference.llrs(z, *known, bits, labels)
                if has_prior(case)
                else axis_llrs(z, error, bits, modulo)
            )
            lost[..., user] += np.logaddexp(0, (1 - 2 * labels[pam_indices]) * llr).sum(
                -1
            ) / np.log(2)
    terms = {"bit_errors": errors, "expected_errors": expected}
    terms["block_errors"] = errors.any(1, keepdims=True)
    terms |= {"symbol_errors": errors > 0} if "ser" in case.measures else {}
    terms |= {"lost_bits": lost} if "rate" in case.measures else {}
    if "capacity" in case.measures:
        terms["capacity_bits"] = shaped_reference.sum_capacity(draws.h, case.no)[:, None, None]
    terms |= {"gamma_sum": sent.gamma / case.users} if "mean_gamma" in case.measures else {}
    if "mean_nodes" in case.measures and nodes(case) is not None:
        terms["nodes_sum"] = np.full_like(errors[..., :1], nodes(case))
    by_user = {"bit_errors", "expected_errors", "lost_bits"} if "users" in case.measures else set()
    sums = {name: x.sum((1, 2)).astype(float) for name, x in terms.items()}
    return sums | {f"user_{name}": terms[name].sum(1) for name in by_user & set(terms)}
