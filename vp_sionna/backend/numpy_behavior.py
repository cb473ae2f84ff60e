"""Keeps this package's code on TensorFlow's standard rules where NumPy behaviour is enabled.

`tf.experimental.numpy.experimental_enable_numpy_behavior()` changes type promotion and slicing for
the whole process. A float32 tensor times a NumPy array then becomes float64. The switch is global,
so threads take turns with it. In a process that never enables it, nothing here has any effect.
"""

import contextlib
import threading
from collections.abc import Iterator

from vp_sionna.backend.private_api import NumpyRules, numpy_rules, set_numpy_rules

_turn, _was_enabled = threading.RLock(), threading.Event()
_suspended: list[NumpyRules | None] = []  # The user's rules come first.


def is_enabled() -> bool:
    """Return whether users' code runs with NumPy behaviour."""
    with users_rules():
        return numpy_rules() is not None


@contextlib.contextmanager
def standard_rules() -> Iterator[None]:
    """Run this package's code. It is also a decorator."""
    with _switched(to_users=False):
        yield


@contextlib.contextmanager
def users_rules() -> Iterator[None]:
    """Run a user's code, which may rely on NumPy behaviour, from within this package's."""
    with _switched(to_users=True):
        yield


@contextlib.contextmanager
def _switched(to_users: bool) -> Iterator[None]:
    if numpy_rules() is not None:
        _was_enabled.set()
    if not _was_enabled.is_set():
        yield
        return
    with _turn:
        _suspended.append(numpy_rules())
        set_numpy_rules(_suspended[0] if to_users else None)
        try:
            yield
        finally:
            set_numpy_rules(_suspended.pop())
