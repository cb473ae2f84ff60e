"""Precoders as text, such as "fse:T=3,p=2". Parsing needs no TensorFlow."""

import contextlib
import dataclasses
from importlib import import_module
from typing import Any

from vp_sionna import checks

_SHARED = (
    "num_bits_per_symbol",
    "regularization",
    "csi_error_variance",
    "ordering",
    "normalization",
    "precision",
)
_SHORT_NAMES = {"T": "num_candidates", "p": "num_full_levels", "M": "num_survivors"}
# name: (module, class, its own options)
_PRECODERS = {
    "zf": ("linear", "ZFPrecoder", ()),
    "mmse": ("linear", "MMSEPrecoder", ()),
    "thp": ("thp", "THPPrecoder", ("num_candidates",)),
    "qrdm": ("qrdm", "QRDMPrecoder", ("num_candidates", "num_survivors")),
    "fse": ("fse", "FSEPrecoder", ("num_candidates", "num_full_levels", "mode")),
    "se": ("sphere", "SpherePrecoder", ("num_candidates", "max_nodes")),
}


@dataclasses.dataclass(frozen=True)
class Spec:
    """A checked precoder name with its options."""

    name: str
    options: dict[str, Any]

    @classmethod
    def parse(cls, text: str) -> "Spec":
        """
        >>> Spec.parse("qrdm:T=5,ordering=sorted").options
        {'num_candidates': 5, 'ordering': 'sorted'}
        """
        name, _, settings = (part.strip() for part in text.partition(":"))
        if name.lower() not in _PRECODERS:
            raise ValueError(f"unknown precoder {name!r}; choose from {', '.join(_PRECODERS)}")
        name = name.lower()
        known = (*_PRECODERS[name][2], *_SHARED)
        options: dict[str, Any] = {}
        for setting in filter(None, settings.split(",")):
            given, equals, value = (part.strip() for part in setting.partition("="))
            key = _SHORT_NAMES.get(given, given)
            if key not in known or not equals or key in options:
                offered = [short for short, full in _SHORT_NAMES.items() if full in known]
                raise ValueError(
                    f"unknown or repeated option {setting!r} in {text!r}; write KEY=VALUE once "
                    f"for any of {', '.join([*offered, *known])}"
                )
            is_unbounded = key == "num_candidates" and name in ("thp", "se") and value == "None"
            options[key] = None if is_unbounded else checks.option(key, _literal(value))
        return cls(name, options)

    def check_link(self, num_users: int, block_length: int) -> None:
        """Raise if the precoder cannot serve this link."""
        checks.block_length(block_length, self.options.get("normalization", "vector"))
        if self.name == "fse":
            size = self.options.get("num_candidates", 3), self.options.get("num_full_levels", 2)
            checks.full_expansion(*size, num_users)

    def build(self, defaults: dict[str, Any]) -> Any:
        """The layer, with `defaults` for the options that the text leaves out."""
        module, class_name, _ = _PRECODERS[self.name]
        layer = getattr(import_module(f"vp_sionna.layers.{module}"), class_name)
        return layer(**{**defaults, **self.options})


def short_label(precoder: Any) -> str:
    """A layer as a user would type it: its size, and each other option that is not the default."""
    names = {entry[1]: name for name, entry in _PRECODERS.items()}
    class_name = type(precoder).__name__
    if class_name not in names:
        return class_name
    default, short = type(precoder)(), {full: short for short, full in _SHORT_NAMES.items()}
    settings = [
        f"{short.get(key, key)}={_text(value)}"
        for key, value in _options(precoder).items()
        if value is not None and (key in short or value != getattr(default, key))
    ]
    return ":".join(filter(None, [names[class_name], ",".join(settings)]))


def definition(precoder: Any) -> str:
    """The class and options of a layer, as recorded with its results beside its precision."""
    options = _options(precoder).items()
    settings = " ".join(f"{key}={_text(value)}" for key, value in options if key != "precision")
    return f"{type(precoder).__name__} {settings}"


def _options(precoder: Any) -> dict[str, Any]:
    return {key: value for key, value in precoder.get_config().items() if key != "name"}


def _text(value: Any) -> str:
    return str(value).removesuffix(".0")


def _literal(text: str) -> int | float | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text
