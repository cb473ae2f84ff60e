"""Plain float64 NumPy versions of the model, one vector at a time, sharing no code with it."""

import itertools

import numpy as np


def tau(bits=2):
    size = 2 ** (bits // 2)
    return 2 * size / np.sqrt(2 * np.mean(np.arange(1 - size, size, 2) ** 2))


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def symbols(rng, shape, bits=2):
    size = 2 ** (bits // 2)
    real, imaginary = (2 * rng.integers(size, size=(2, *shape)) + 1 - size) * tau(bits) / (2 * size)
    return real + 1j * imaginary


def link(count, users, antennas=None, bits=2, seed=0):
    rng = np.random.default_rng(seed)
    return symbols(rng, (count, users), bits), complex_normal(rng, count, users, antennas or users)


def fed_back(rng, h, bits):
    """Each row of h, projected on the best word of a new codebook, which is searched in full."""
    best = np.zeros_like(h)
    for _ in range(2**bits):
        word = complex_normal(rng, *h.shape)
        projection = word * np.sum(h * word.conj(), -1, keepdims=True)
        projection /= np.sum(abs(word) ** 2, -1, keepdims=True)
        is_better = np.sum(abs(h - projection) ** 2 - abs(h - best) ** 2, -1, keepdims=True) < 0
        best = np.where(is_better, projection, best)
    return best


def single(*arrays):
    return [array.astype(np.complex64) for array in arrays]


def real(vector):
    return np.concatenate([np.real(vector), np.imag(vector)], -1)


def real_matrix(h):
    return np.block([[h.real, -h.imag], [h.imag, h.real]])


def lower(h, alpha, order=slice(None)):
    """L = R^-T by Householder QR and an explicit inverse."""
    matrix = real_matrix(h)[order]
    extended = np.vstack([matrix.T, np.sqrt(alpha) * np.eye(len(matrix))])
    return np.linalg.inv(np.linalg.qr(extended, mode="r")).T


def sorted_order(h, alpha, num_largest):
    """Greedy pivoting on Schur complements of the Gram matrix; ties go to the real part."""
    gram = real_matrix(h) @ real_matrix(h).T + alpha * np.eye(2 * len(h))
    order, left = [], list(range(len(gram)))
    while left:
        power = -1 if len(order) < num_largest else 1
        pick = min(left, key=lambda i: gram[i, i] ** power * (1.001 if i >= len(h) else 1))
        gram = gram - np.outer(gram[pick], gram[pick]) / gram[pick, pick]
        order.append(pick)
        left.remove(pick)
    return order


def metric(matrix, s, t, period):
    n = len(t)
    return np.sum((matrix[:n, :n] @ (s[:n] + period * np.array(t))) ** 2)


def candidates(count):
    return range(-(count // 2), count // 2 + 1)


def exhaustive(matrix, s, period, count):
    grid = np.array(list(itertools.product(candidates(count), repeat=len(s))))
    return [grid[np.argmin(np.sum(((s + period * grid) @ matrix.T) ** 2, 1))]]


def fse(matrix, s, period, count, full):
    """All leaves, best first."""
    leaves = [list(start) for start in itertools.product(candidates(count), repeat=full)]
    for t in leaves:
        while len(t) < len(s):
            t.append(min(candidates(count), key=lambda c, t=t: metric(matrix, s, [*t, c], period)))
    return sorted(leaves, key=lambda t: metric(matrix, s, t, period))


def qrdm(matrix, s, period, count, survivors):
    """The last beam, best first."""
    beam = [[]]
    for _ in s:
        children = [[*t, c] for t in beam for c in candidates(count)]
        beam = sorted(children, key=lambda t: metric(matrix, s, t, period))[:survivors]
    return beam


def sphere_nodes(matrix, s, period, count):
    """The nodes of a recursive Schnorr-Euchner search."""
    radius, nodes = np.inf, 0

    def descend(t):
        nonlocal radius, nodes
        for value, c in sorted((metric(matrix, s, [*t, c], period), c) for c in candidates(count)):
            nodes += 1
            if value >= radius:
                return
            if len(t) + 1 == len(s):
                radius = value
                return
            descend([*t, c])

    descend([])
    return nodes


def filtered(h, alpha, u):
    """h^H (h h^H + alpha I)^-1 u for a batch."""
    adjoint = np.conj(np.swapaxes(h, -1, -2))
    gram = h @ adjoint + alpha * np.eye(h.shape[-2])
    return (adjoint @ np.linalg.solve(gram, u[..., None]))[..., 0]


def received(h, x):
    return np.einsum("...um,...m->...u", h, x)
