"""Tells whether a Python function is still the one that saved results came from."""

import functools
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterator

import numpy as np

_PLAIN = str, bytes, int, float, complex, type(None), range, slice, np.generic
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_MAX_DEPTH = 12


def code_parts(function: object) -> dict[str, bytes]:
    """Return digests of its code, and of the functions and values that it reaches, by path.

    Comments, docstrings and installed libraries do not count.
    """
    return {path: hashlib.sha256(part).digest() for path, part in _walk(function, "", ())}


def _walk(item: object, path: str, above: tuple[int, ...]) -> Iterator[tuple[str, bytes]]:
    if isinstance(item, _PLAIN):
        yield path, repr(item).encode()
    elif isinstance(item, np.ndarray) and item.dtype != object:
        yield path, repr((item.shape, item.dtype)).encode() + item.tobytes()
    elif id(item) not in above and len(above) < _MAX_DEPTH:
        parts = [
            (f"{path}/{name}", part, (*above, id(item))) for name, part in _parts(item).items()
        ]
        found = [x for own, part, trail in parts for x in _walk(part, own, trail)]
        if isinstance(item, list | dict | set):  # One entry, as it may grow when the function runs.
            found = [(path, repr(found).encode())]
        yield from found


def _parts(item: object) -> dict:
    if isinstance(item, list | tuple):
        return dict(enumerate(item))
    if isinstance(item, set | frozenset):
        return dict(enumerate(sorted(x for x in map(repr, item) if " at 0x" not in x)))
    if isinstance(item, dict):
        return {key: x for key, x in item.items() if isinstance(key, _PLAIN)}
    if isinstance(item, functools.partial):
        return {"function": item.func, "arguments": item.args, **item.keywords}
    if isinstance(item, types.MethodType):
        return {"function": item.__func__, "self": item.__self__}
    if isinstance(item, types.CodeType):
        return {"code": item.co_code, "names": item.co_names, "constants": item.co_consts}
    if isinstance(item, types.FunctionType):
        return _function_parts(item)
    if wrapped := inspect.getattr_static(item, "__wrapped__", None):  # Such as a cached function.
        return {"function": wrapped}
    if isinstance(item, types.ModuleType) or not _is_own(
        kind := item if inspect.isclass(item) else type(item)
    ):
        return {"name": getattr(item, "__name__", None)}
    members = {
        name: x for own in kind.__mro__[::-1] if _is_own(own) for name, x in vars(own).items()
    }
    members |= {} if item is kind else getattr(item, "__dict__", {})
    return {
        name: getattr(members[name], "__func__", members[name])
        for name in sorted(members)
        if name in ("__call__", "__init__") or not name.startswith("__")
    }


def _function_parts(function: types.FunctionType) -> dict[str, object]:
    code, names = function.__code__, set(_names(function.__code__))
    parts = _parts(code) | {"constants": tuple(x for x in code.co_consts if x != function.__doc__)}
    parts |= {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}
    cells = dict(zip(code.co_freevars, function.__closure__ or ()))
    reached = {name: cell.cell_contents for name, cell in cells.items()}
    reached |= {
        name: function.__globals__[name] for name in sorted(names & {*function.__globals__})
    }
    for name, value in reached.items():
        if isinstance(value, types.ModuleType) and _is_own(value):
            parts |= {f"{name}.{x}": vars(value)[x] for x in sorted(names & {*vars(value)})}
        elif isinstance(value, types.FunctionType) and not _is_own(value):
            parts[f"${name}"] = value.__qualname__
        else:
            parts[f"${name}"] = value
    return parts


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names(constant) if isinstance(constant, types.CodeType) else ()


def _is_own(item: object) -> bool:
    """Return whether a module, class or function is the user's, and not of an installed library."""
    name = item.__name__ if isinstance(item, types.ModuleType) else str(item.__module__)
    package = name.partition(".")[0]
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    is_library = package in ("vp_sionna", *sys.stdlib_module_names) or file.startswith(_INSTALLED)
    return name == "__main__" or not is_library
