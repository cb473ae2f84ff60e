"""Saves a search that Keras cannot save by its name, such as a `functools.partial`, as JSON."""

import base64
import functools
import io
import types
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from vp_sionna.layers.base import register

# Types are matched exactly, because a subclass such as a named tuple would load as its parent.
_JSON_TYPES = type(None), bool, int, float, str
_COLLECTIONS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
_FROM_FIELDS: dict[str, tuple[type, tuple[str, ...]]] = {
    "complex": (complex, ("real", "imag")),
    "range": (range, ("start", "stop", "step")),
    "slice": (slice, ("start", "stop", "step")),
}


@register
class SavedSearch:
    """This stands for a search in a layer's config.

    It is encoded only when Keras saves it, so a search that cannot be saved can still be swept.
    """

    def __init__(self, search: Callable) -> None:
        self.search = search

    def get_config(self) -> dict[str, Any]:
        return {"search": _encode(self.search, "the search")}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "SavedSearch":
        return cls(_decode(config["search"]))


def keras_can_save(value: object) -> bool:
    """Tell whether Keras saves `value` by itself: a function by name, or an object by config."""
    if isinstance(value, type):
        return False
    return isinstance(value, types.FunctionType) or hasattr(value, "get_config")


def _encode(value: Any, subject: str) -> Any:
    """Return `value` in a form that keeps its type and every digit. `subject` is for the error.

    Keras would lose the type of a NumPy scalar, and cannot write complex numbers.
    """
    kind = type(value)
    if kind in _JSON_TYPES:
        return value
    if kind is functools.partial:
        return _encode_partial(value)
    if kind in _COLLECTIONS.values():
        return {"kind": kind.__name__, "items": [_encode(item, subject) for item in value]}
    if kind is dict:
        return {"kind": "dict", "items": [_encode(pair, subject) for pair in value.items()]}
    for name, (own_kind, fields) in _FROM_FIELDS.items():
        if kind is own_kind:
            return {"kind": name, "items": [_encode(getattr(value, x), subject) for x in fields]}
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        file = io.BytesIO()
        np.save(file, value, allow_pickle=False)
        name = "array" if kind is np.ndarray else "scalar"
        return {"kind": name, "npy": base64.b64encode(file.getvalue()).decode()}
    if keras_can_save(value):
        return {"kind": "keras", "object": keras.saving.serialize_keras_object(value)}
    raise TypeError(
        f"{subject} cannot be saved, as it holds the {kind.__name__} {value!r}. Write the search "
        "as a function, and fix its arguments with functools.partial to numbers, text, NumPy "
        "arrays, Python functions, objects with get_config, or tuples, lists and dicts of those"
    )


def _encode_partial(partial: functools.partial) -> dict[str, Any]:
    owner = getattr(partial.func, "__name__", "the search")
    return {
        "kind": "partial",
        "function": _encode(partial.func, "the function of a functools.partial"),
        "arguments": _encode(partial.args, f"a positional argument of {owner}"),
        "keywords": [
            [name, _encode(value, f"the argument {name} of {owner}")]
            for name, value in partial.keywords.items()
        ],
        # A curve takes the name of a partial that lies within another.
        "name": getattr(partial, "__name__", None),
    }


def _decode(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    kind = saved["kind"]
    if kind == "partial":
        keywords = {name: _decode(value) for name, value in saved["keywords"]}
        arguments = _decode(saved["arguments"])
        partial = functools.partial(_decode(saved["function"]), *arguments, **keywords)
        if saved["name"] is not None:
            vars(partial)["__name__"] = saved["name"]
        return partial
    if kind == "keras":
        return keras.saving.deserialize_keras_object(saved["object"])
    if kind in ("array", "scalar"):
        array = np.load(io.BytesIO(base64.b64decode(saved["npy"])), allow_pickle=False)
        return array if kind == "array" else array[()]
    items = [_decode(item) for item in saved["items"]]
    if kind == "dict":
        return dict(items)
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](items)
    own_kind, _ = _FROM_FIELDS[kind]
    return own_kind(*items)
