"""Precoders and lists of numbers as users type them, such as "fse:T=3:2:9,p=2"."""

import contextlib
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

from vp_sionna.spec import checks, options
from vp_sionna.spec.options import AUTO, OPTIONS, PRECODERS, SYMBOLS

_MAX_VALUES = 10_000
_OPTION = re.compile(r" (\w+)=(\S+)")
_CHANNEL = re.compile(r" ((?:rayleigh|rician|correlated-|set-).*?) [A-Z_]")
_DIGEST = re.compile(r" [0-9a-f]{16}(@\S+)?$")
_CODE_DIGEST = re.compile(r"(?<!set)[ -][0-9a-f]{16}(@\S+)?")


@dataclasses.dataclass(frozen=True)
class Spec:
    """A checked precoder name with its options."""

    name: str
    options: dict[str, Any]

    @classmethod
    def parse(cls, text: str) -> "Spec":
        """Read a name. Case does not matter, and a slash separates the values of a list.

        >>> Spec.parse("qrdm:t=5,ordering=Sorted,user_gains=1/0.5").options
        {'num_candidates': 5, 'ordering': 'sorted', 'user_gains': (1.0, 0.5)}
        """
        name, _, settings = (part.strip() for part in text.partition(":"))
        if name.lower() not in PRECODERS:
            raise ValueError(f"unknown precoder {name!r}; choose from {', '.join(PRECODERS)}")
        name = name.lower()
        known = options.defaults(name)
        spellings = {SYMBOLS[key]: key for key in known if key in SYMBOLS} | dict(zip(known, known))
        keys = {spelling.lower(): key for spelling, key in spellings.items()}
        found: dict[str, Any] = {}
        for setting in filter(str.strip, settings.split(",")):
            given, equals, value = (part.strip() for part in setting.lower().partition("="))
            key = keys.get(_spelling(given))
            if key is None or not equals or key in found:
                raise ValueError(
                    f"unknown or repeated option {setting!r} in {text!r}; write KEY=VALUE once "
                    f"for any of {', '.join(spellings)}, and a list as 1/1/0.5"
                )
            if (key, value) == ("csi_error_variance", AUTO):
                found[key] = AUTO
                continue
            is_none = value == "none" and known[key] is None
            found[key] = options.check(key, None if is_none else _literal(value), name)
        return cls(name, found)

    def values(self, shared: Mapping[str, Any]) -> dict[str, Any]:
        """Return all options.

        Those that the text leaves out come from `shared`, or are the defaults.
        """
        own = PRECODERS[self.name][1]
        return {**options.defaults(self.name), **shared, **own, **self.options}

    @property
    def follows_link(self) -> bool:
        """Whether it regularises for the CSI error of whichever link it runs on."""
        return self.options.get("csi_error_variance") == AUTO

    def for_error(self, variance: float) -> "Spec":
        """Return the precoder for a link whose CSI error has this variance."""
        if not self.follows_link:
            return self
        return Spec(self.name, self.options | {"csi_error_variance": variance})

    def check_link(self, num_users: int, block_length: int) -> None:
        """Raise if the precoder cannot serve this link."""
        values = self.values({})
        options.check_swept_link(values, block_length)
        for key, value in values.items():
            checks.user_count(key, value, num_users)
        if self.name == "fse":
            checks.full_expansion(values["num_candidates"], values["num_full_levels"], num_users)

    def build(self, shared: Mapping[str, Any]) -> Any:
        """Return the layer with these `values`."""
        return getattr(import_module("vp_sionna"), PRECODERS[self.name][0])(**self.values(shared))


class Definition(NamedTuple):
    """What a results file records of a curve, in the column `definition`."""

    kind: str
    """The class, and for a model also its channel and its precoder's class."""
    options: dict[str, Any]
    digest: str
    """The digest of a user's own code and weights, with a leading space."""
    channel: str
    """The channel of a built-in model, as the column `channel` has it for a precoder."""

    @classmethod
    @functools.lru_cache(4096)
    def read(cls, text: str) -> "Definition":
        """
        >>> Definition.read("THPPrecoder num_candidates=3").options["num_candidates"]
        3.0
        """
        stem = _DIGEST.sub("", text)
        found = options.unrecorded_defaults(stem.split())
        found |= {name: as_value(value) for name, value in _OPTION.findall(stem)}
        channel = _CHANNEL.search(stem)
        return cls(_OPTION.sub("", stem), found, text[len(stem) :], channel[1] if channel else "")

    @staticmethod
    def write(kind: str, config: Mapping[str, Any]) -> str:
        """Return the text for a layer of that class and `get_config()`.

        Its precision has a column.
        """
        # A user's subclass has its parent's options under another name, so all classes count.
        unrecorded = options.unrecorded_defaults()
        settings = [
            f"{key}={as_text(value) if key in OPTIONS else _own_text(value)}"
            for key, value in config.items()
            if key not in ("name", "precision")
            and not (key in unrecorded and value == unrecorded[key])
        ]
        return " ".join([kind, *settings])


def is_incomparable(saved: str, current: str) -> bool:
    """Return whether two definitions or channels differ only in digests with different stamps.

    >>> is_incomparable("Own 0123456789abcdef@0.5.0", "Own fedcba9876543210@0.6.0")
    True
    >>> is_incomparable("Own 0123456789abcdef@0.6.0", "Own fedcba9876543210@0.6.0")
    False
    """
    has_same_stem = without_digests(saved) == without_digests(current)
    return has_same_stem and _CODE_DIGEST.findall(saved) != _CODE_DIGEST.findall(current)


def without_digests(text: str) -> str:
    """Return a definition or a channel's name without its digests of code."""
    return _CODE_DIGEST.sub("", text)


def _own_text(value: object) -> str:
    """Return the text of a user's own option, without what changes from process to process."""
    if isinstance(value, dict) and "class_name" in value:  # Keras numbers the names of layers.
        return str(value["class_name"])
    if callable(value) or " at 0x" in str(value):
        return getattr(value, "__name__", type(value).__name__)
    return str(value).removesuffix(".0")


def expand(text: str, regularizations: list[float]) -> list[tuple[str, list[str]]]:
    """Return a name for each combination of the values that `text` lists, with the settings that
    vary.

    >>> expand("fse:T=3:2:5,p=1", [1])
    [('fse:T=3,p=1', ['T=3']), ('fse:T=5,p=1', ['T=5'])]
    """
    name, _, settings = text.partition(":")
    # A comma starts a new option only where a key follows.
    choices = [_choices(part) for part in re.split(r",(?=[^,]*=)", settings) if part.strip()]
    if len(regularizations) > 1 and not has_own_regularization(text):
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


def has_own_regularization(text: str) -> bool:
    return text.partition(":")[0].strip().lower() == "zf" or "regularization" in text.lower()


def _spelling(key: str) -> str:
    return key.lower().replace("-", "_")


def _choices(setting: str) -> list[str]:
    key, equals, values = (part.strip() for part in setting.partition("="))
    if not equals:
        return [setting]
    if _spelling(key) == "user_gains" and "," in values.strip(", "):
        raise ValueError(f"{setting!r} needs one gain per user; write such a list as 1/1/0.5")
    listed: list[Any] = []
    for value in filter(str.strip, values.split(",")):
        listed += [round(x, 9) for x in parse_numbers(value)] if ":" in value else [value.strip()]
    return [f"{key}={as_text(value)}" for value in listed] or [setting]


def short_label(name: str, config: Mapping[str, Any]) -> str:
    """Return a layer's name as a user would type it, with its size and its changed options."""
    known = options.defaults(name if "search" not in config and name in PRECODERS else None)
    settings = [
        f"{SYMBOLS.get(key, key)}={as_text(config[key])}"
        for key in [*(key for key in config if key not in (*known, "name", "search")), *known]
        if config[key] is not None and (key in SYMBOLS or config[key] != known.get(key))
    ]
    return ":".join(filter(None, [name, ",".join(settings)]))


def as_text(value: Any) -> str:
    """Return a value as it is written after the colon."""
    if isinstance(value, tuple):
        return "/".join(map(as_text, value))
    return str(value).removesuffix(".0")


def as_value(text: str) -> float | str | None:
    """Return a setting that was written as text."""
    try:
        return float(text)
    except ValueError:
        return None if text.lower() == "none" else text


def _literal(text: str) -> Any:
    if "/" in text:
        return [_literal(part) for part in text.split("/")]
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def parse_numbers(text: str) -> list[float]:
    """Return numbers and MATLAB's inclusive ranges, joined by commas.

    >>> parse_numbers("-4:2:0,7,10:11")
    [-4.0, -2.0, 0.0, 7.0, 10.0, 11.0]
    """
    values = []
    for part in text.split(","):
        try:
            numbers = [float(number) for number in part.split(":")]
        except ValueError:
            numbers = []
        if len(numbers) == 1 and math.isinf(numbers[0]):  # Such as the zeta of perfect CSI.
            values += numbers
            continue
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
