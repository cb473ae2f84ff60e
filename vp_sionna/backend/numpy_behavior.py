"""Keeps this package's code on TensorFlow's standard rules where NumPy behaviour is enabled.

`tf.experimental.numpy.experimental_enable_numpy_behavior()` changes type promotion and slicing for
the whole process. A float32 tensor times a NumPy array then becomes float64. The switch is global,
so threads take turns with it. In a process that never enables it, nothing here has any effect.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple

from tensorflow.python.framework import ops


class _Rules(NamedTuple):
    promotion: ops.PromoMode
    has_numpy_slicing: bool

    @classmethod
    def current(cls) -> "_Rules":
        return cls(ops.get_dtype_conversion_mode(), ops._numpy_style_slicing)

    def apply(self) -> None:
        ops._dtype_conversion_mode, ops._numpy_style_slicing = self


_STANDARD = _Rules(ops.PromoMode.OFF, has_numpy_slicing=False)
_turn, _was_enabled = threading.RLock(), threading.Event()
_suspended: list[_Rules] = []  # The user's rules come first.


def is_enabled() -> bool:
    """Return whether users' code runs with NumPy behaviour."""
    with users_rules():
        return _Rules.current() != _STANDARD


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
    if _Rules.current() != _STANDARD:
        _was_enabled.set()
    if not _was_enabled.is_set():
        yield
        return
    with _turn:
        _suspended.append(_Rules.current())
        (_suspended[0] if to_users else _STANDARD).apply()
        try:
            yield
        finally:
            _suspended.pop().apply()
