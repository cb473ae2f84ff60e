"""Finds out what a user's subclass, or a patch, has changed in a precoder."""

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from vp_sionna.precoding.pipeline import Precoding

_ENTRIES = "__call__", "call", "precode"
_SEARCH_HOOKS = "search", "num_largest_pivots", "values_per_vector", "check_users", "note_truncated"
_OTHER_MEMBERS = "modulo", "has_floor", "tau", "search_qam", "compute_output_spec", "_tree"
_READ_BY_SEARCHES = {"search", "values_per_vector", "tau", "search_qam", "_tree"}
_ALIASED_HOOKS = "num_largest_pivots", "values_per_vector", "check_users"


class ParentCall(NamedTuple):
    """What the base class was given, and what it made of that."""

    s: object
    h: object
    sent: Precoding
    with_details: Callable[[], Precoding]
    """Repeats the call, for the details that `sent` may lack."""


_original_members: dict[type, dict[str, object]] = {}
_parent_calls: contextvars.ContextVar[list[ParentCall]] = contextvars.ContextVar("calls")
_running: contextvars.ContextVar[tuple[int, ...]] = contextvars.ContextVar("running", default=())


def remember_members(kind: type) -> None:
    """Note the members that a class of this package has, before anybody can patch them."""
    names = *_ENTRIES, *_SEARCH_HOOKS, *_OTHER_MEMBERS
    _original_members[kind] = {name: getattr(kind, name) for name in names}


def original_class(precoder: object) -> type:
    """Return the nearest remembered class among those of `precoder`."""
    return next(kind for kind in type(precoder).__mro__ if kind in _original_members)


def overridden(precoder: object) -> list[str]:
    """Return the members that differ from those of the nearest remembered class."""
    kind, originals = type(precoder), _original_members[original_class(precoder)]
    return [
        name
        for name, original in originals.items()
        if name in vars(precoder) or getattr(kind, name) != original
    ]


def overridden_entries(precoder: object) -> list[str]:
    """Return the ways into `precoder` that run a user's code, which the steps alone would skip."""
    return [name for name in overridden(precoder) if name in _ENTRIES]


def is_original(precoder: object) -> bool:
    """Return whether its class is a remembered one, and nothing in it has been replaced."""
    return type(precoder) in _original_members and not overridden(precoder)


def has_original_search(precoder: object) -> bool:
    """Return whether its search is a remembered one, and reads nothing that has been replaced."""
    return _READ_BY_SEARCHES.isdisjoint(overridden(precoder))


def wrap_entries(kind: type, wrap: Callable[[Callable, str], Callable]) -> None:
    """Replace each way in that a new subclass defines, or takes from a mixin, by `wrap` of it."""
    for name in _ENTRIES:
        owner = next(x for x in kind.__mro__ if name in vars(x))
        is_new = owner is kind or _original_members.keys().isdisjoint(owner.__mro__)
        if is_new and inspect.isfunction(method := vars(owner)[name]):
            setattr(kind, name, wrap(method, name))


@contextlib.contextmanager
def running(precoder: object) -> Iterator[None]:
    """Mark the time within a way into `precoder`, where an override may ask for its parent's."""
    token = _running.set((*_running.get(), id(precoder)))
    try:
        yield
    finally:
        _running.reset(token)


def is_running(precoder: object) -> bool:
    return id(precoder) in _running.get()


def adopt_private_hooks(kind: type) -> None:
    """Let a subclass override a hook under the private name that the first release gave it."""
    for name in _ALIASED_HOOKS:
        if f"_{name}" in vars(kind):
            setattr(kind, name, vars(kind)[f"_{name}"])


def check_output_keywords(kind: str, call: object, keywords: Collection[str]) -> None:
    """Raise if an override of `call` is asked for an output that only its parent knows."""
    for keyword in "return_interference", "return_power":
        if keyword in keywords and callable(call):
            parameters = inspect.signature(call).parameters.values()
            if not any(x.name == keyword or x.kind == x.VAR_KEYWORD for x in parameters):
                raise TypeError(
                    f"{kind}.call does not take {keyword}; give it **kwargs and pass them on to "
                    "super().call, or override precode in its place"
                )


@contextlib.contextmanager
def parent_calls() -> Iterator[list[ParentCall]]:
    """Collect what the base class computes meanwhile, to show what an override has inherited."""
    token = _parent_calls.set([])
    try:
        yield _parent_calls.get()
    finally:
        _parent_calls.reset(token)


def note_parent_call(call: ParentCall) -> None:
    _parent_calls.get([]).append(call)
