"""Calls a user's NumPy search, and checks its answer."""

import functools
import inspect
import numbers
import re
import threading
from collections.abc import Callable

import numpy as np

from vp_sionna.precoding.rng import takes_rng

_turn = threading.RLock()  # A sweep has several threads, which a user's function need not expect.


class NumpySearch:
    """A function with its `name`, and the numbers that `functools.partial` has fixed in it."""

    def __init__(self, function: Callable) -> None:
        self.callable, named = function, getattr(function, "func", function)
        self.name = re.sub(r"\W", "", getattr(named, "__name__", type(named).__name__))
        keywords = function.keywords if isinstance(function, functools.partial) else {}
        self.settings = {k: x for k, x in keywords.items() if isinstance(x, numbers.Real)}
        try:
            self.takes_rng = takes_rng(function) and "rng" not in keywords
            inspect.signature(function).bind(1, 2, 3, **{"rng": 4} if self.takes_rng else {})
        except TypeError as error:
            raise TypeError(
                f"search must be a function of (lower, symbols, tau), got {function!r} ({error}); "
                "fix any further argument with functools.partial"
            ) from None

    def on_tree(
        self, tau: float, lower: np.ndarray, symbols: np.ndarray, seed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return t [K, F, C] and the nodes [F, C]. The search never sees a NaN, but x does."""
        size, count, _ = symbols.shape
        matrices = np.tile(np.moveaxis(lower, -1, 0).astype(float), (count, 1, 1))
        vectors = np.ascontiguousarray(symbols.reshape(size, -1).T, float)
        is_sound = np.isfinite(matrices).all((1, 2)) & np.isfinite(vectors).all(1)
        shifts, nodes = (
            np.zeros(vectors.shape, symbols.dtype),
            np.zeros(len(vectors), symbols.dtype),
        )
        if is_sound.any():
            inputs = matrices[is_sound], vectors[is_sound]
            shifts[is_sound], nodes[is_sound] = self._checked(*inputs, tau, int(seed) % 2**64)
        return shifts.T.reshape(symbols.shape), nodes.reshape(symbols.shape[1:])

    def _checked(
        self, lower: np.ndarray, symbols: np.ndarray, tau: float, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        rng = {"rng": np.random.default_rng(seed)} if self.takes_rng else {}
        shape, who = symbols.shape, f"the search {self.name}"
        try:
            with _turn:
                found = self.callable(lower, symbols, float(tau), **rng)
        except Exception as error:
            error.add_note(f"Raised by {who}, given lower {lower.shape} and symbols {shape}.")
            raise
        has_nodes = isinstance(found, tuple) and len(found) == 2
        try:
            shifts, nodes = map(np.asarray, found if has_nodes else (found, np.nan))
            got = f"the shape {shifts.shape}" if shifts.ndim else repr(found)
        except ValueError:  # Its parts differ in shape.
            shifts, got = np.zeros(0), f"a {type(found).__name__} of {len(found)}"
        if shifts.shape != shape:
            raise ValueError(
                f"{who} must return t, or (t, nodes), with t in the shape of symbols, [N, K] = "
                f"{shape}, got {got}"
            )
        if shifts.dtype.kind not in "iuf":
            raise ValueError(
                f"{who} must return a real t, with a number for each of the K = 2U real symbols, "
                f"got the type {shifts.dtype}"
            )
        with np.errstate(invalid="ignore"):
            is_whole = abs(shifts - np.rint(shifts)) < 1e-6
        if not is_whole.all():
            raise ValueError(
                f"{who} returned a t with {shifts[~is_whole][0]:g} in it, which no modulo removes; "
                "return integers, and t itself rather than tau t or s + tau t"
            )
        is_count = nodes.dtype.kind in "iuf" and nodes.shape in ((), shape[:1])
        if has_nodes and not (is_count and np.all(np.isfinite(nodes) & (nodes >= 0))):
            raise ValueError(
                f"{who} must return its nodes as one number or [N] = {shape[:1]} of them, each at "
                f"least 0, got {np.array2string(nodes, threshold=6)} in the shape {nodes.shape}"
            )
        return np.rint(shifts.astype(float)), nodes.astype(float)
