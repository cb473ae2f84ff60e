"""Precoders and lists of numbers as users type them, such as "fse:T=3:2:9,p=2"."""

import contextlib
import dataclasses
import itertools
import math
import re
from importlib import import_module
from typing import Any

from vp_sionna.spec import checks, options
from vp_sionna.spec.options import OPTIONS, PRECODERS

_SYMBOLS = {name: option.symbol for name, option in OPTIONS.items() if option.symbol}
_METHODS = ("call", "precode", "search", "num_largest_pivots", "encode_factored")


@dataclasses.dataclass(frozen=True)
class Spec:
    """A checked precoder name with its options."""

    name: str
    options: dict[str, Any]

    @classmethod
    def parse(cls, text: str) -> "Spec":
        """Case does not matter, and a slash parts the values of a list.

        >>> Spec.parse("qrdm:t=5,ordering=Sorted,user_gains=1/0.5").options
        {'num_candidates': 5, 'ordering': 'sorted', 'user_gains': (1.0, 0.5)}
        """
        name, _, settings = (part.strip() for part in text.partition(":"))
        if name.lower() not in PRECODERS:
            raise ValueError(f"unknown precoder {name!r}; choose from {', '.join(PRECODERS)}")
        name = name.lower()
        known = [key for key, option in OPTIONS.items() if name in option.owners]
        spellings = {_SYMBOLS[key]: key for key in known if key in _SYMBOLS} | dict(
            zip(known, known)
        )
        keys = {spelling.lower(): key for spelling, key in spellings.items()}
        found: dict[str, Any] = {}
        for setting in filter(str.strip, settings.split(",")):
            given, equals, value = (part.strip() for part in setting.lower().partition("="))
            key = keys.get(given.replace("-", "_"))
            if key is None or not equals or key in found:
                raise ValueError(
                    f"unknown or repeated option {setting!r} in {text!r}; write KEY=VALUE once "
                    f"for any of {', '.join(spellings)}, and a list as 1/1/0.5"
                )
            is_unbounded = key == "num_candidates" and name in ("thp", "se") and value == "none"
            found[key] = None if is_unbounded else options.check(key, _literal(value))
        return cls(name, found)

    def check_link(self, num_users: int, block_length: int) -> None:
        """Raise if the precoder cannot serve this link."""
        checks.block_length(block_length, self.options.get("normalization", "vector"))
        for key, value in self.options.items():
            checks.user_count(key, value, num_users)
        if self.name == "fse":
            size = self.options.get("num_candidates", 3), self.options.get("num_full_levels", 2)
            checks.full_expansion(*size, num_users)

    def build(self, defaults: dict[str, Any]) -> Any:
        """The layer, with `defaults` for the options that the text leaves out."""
        return _layer_class(self.name)(**{**defaults, **self.options})


def expand(text: str, regularizations: list[float]) -> list[tuple[str, list[str]]]:
    """A name for each combination of the values that `text` lists, with the settings that vary.

    >>> expand("fse:T=3:2:5,p=1", [1])
    [('fse:T=3,p=1', ['T=3']), ('fse:T=5,p=1', ['T=5'])]
    """
    name, _, settings = text.partition(":")
    # A comma starts a new option only where a key follows.
    choices = [_choices(part) for part in re.split(r",(?=[^,]*=)", settings) if part.strip()]
    has_own = name.strip().lower() == "zf" or "regularization" in settings.lower()
    if len(regularizations) > 1 and not has_own:
        choices.append([f"regularization={as_text(value)}" for value in regularizations])
    count = math.prod(map(len, choices))
    if count == 1 and ":" not in settings:
        return [(text, [])]
    if count > checks.MAX_SWEPT_VALUES:
        raise ValueError(
            f"{text!r} stands for {count} curves, past the limit of {checks.MAX_SWEPT_VALUES}; "
            "list fewer values"
        )
    return [
        (f"{name}:{','.join(own)}", [x for x, listed in zip(own, choices) if len(listed) > 1])
        for own in itertools.product(*choices)
    ]


def _choices(setting: str) -> list[str]:
    key, equals, values = (part.strip() for part in setting.partition("="))
    if not equals:
        return [setting]
    if key.lower().replace("-", "_") == "user_gains" and "," in values.strip(", "):
        raise ValueError(f"{setting!r} needs one gain per user; write such a list as 1/1/0.5")
    listed: list[Any] = []
    for value in filter(str.strip, values.split(",")):
        listed += [round(x, 9) for x in parse_numbers(value)] if ":" in value else [value.strip()]
    return [f"{key}={as_text(value)}" for value in listed] or [setting]


def is_built_in(precoder: Any) -> bool:
    """Whether its class and options say all there is to know about a layer."""
    has_own_methods = not vars(precoder).keys().isdisjoint(_METHODS)
    return type(precoder) in map(_layer_class, PRECODERS) and not has_own_methods


def short_label(precoder: Any) -> str:
    """A layer as a user would type it: its size, and each other option that is not the default."""
    names = {_layer_class(name): name for name in PRECODERS}
    if type(precoder) not in names:
        return type(precoder).__name__
    default = type(precoder)()
    settings = [
        f"{_SYMBOLS.get(key, key)}={as_text(value)}"
        for key, value in _options(precoder).items()
        if value is not None and (key in _SYMBOLS or value != getattr(default, key))
    ]
    return ":".join(filter(None, [names[type(precoder)], ",".join(settings)]))


def definition(precoder: Any) -> str:
    """The class and options of a layer, as recorded with its results beside its precision."""
    settings = [
        f"{key}={as_text(value) if key in OPTIONS else str(value).removesuffix('.0')}"
        for key, value in _options(precoder).items()
        if key != "precision" and not (key in OPTIONS and value in OPTIONS[key].unrecorded)
    ]
    return " ".join([type(precoder).__name__, *settings])


def as_text(value: Any) -> str:
    """A value as it is written after the colon."""
    if isinstance(value, tuple):
        return "/".join(map(as_text, value))
    return str(value).removesuffix(".0")


def _layer_class(name: str) -> Any:
    return getattr(import_module("vp_sionna"), PRECODERS[name])


def _options(precoder: Any) -> dict[str, Any]:
    return {key: value for key, value in precoder.get_config().items() if key != "name"}


def _literal(text: str) -> Any:
    if "/" in text:
        return [_literal(part) for part in text.split("/")]
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


_MAX_VALUES = 10_000


def parse_numbers(text: str) -> list[float]:
    """Numbers and MATLAB's inclusive ranges, joined by commas.

    >>> parse_numbers("-4:2:0,7,10:11")
    [-4.0, -2.0, 0.0, 7.0, 10.0, 11.0]
    """
    values = []
    for part in text.split(","):
        try:
            numbers = [float(number) for number in part.split(":")]
        except ValueError:
            numbers = []
        if not 1 <= len(numbers) <= 3 or not all(map(math.isfinite, numbers)):
            raise ValueError(
                f"cannot read {part!r}; write a number, a list such as 0,5,10, or "
                "start:step:stop such as 0:2:24"
            )
        start, stop, step = numbers[0], numbers[-1], numbers[1] if len(numbers) == 3 else 1
        steps = (stop - start) / step + 1e-9 if step else -1
        if not 0 <= steps < _MAX_VALUES:
            raise ValueError(
                f"{part!r} gives no values or too many; the order is start:step:stop, as in 0:2:24"
            )
        values += [start + step * index for index in range(int(steps) + 1)]
    return values
