"""The names of curves as a paper prints them. A user's own label stays as it is."""

from collections.abc import Sequence

from vp_sionna.results.curves import Series, joined
from vp_sionna.results.row import Row
from vp_sionna.spec.names import Spec, as_text
from vp_sionna.spec.options import AUTO, PRECODERS, SYMBOLS

_NAMES = {"qrdm": "QRDM-E", "round": "Rounding", "se": "Sphere encoder"}
_WORDS = {
    ("ordering", "natural"): "natural order",
    ("ordering", "user"): "user order",
    ("reduction", "lll"): "LLL",
    ("reduction", "none"): "no reduction",
    ("csi_error_variance", AUTO): "regularised for the CSI error",
    ("normalization", "block"): "block \N{GREEK SMALL LETTER GAMMA}",
    ("normalization", "vector"): "\N{GREEK SMALL LETTER GAMMA} per vector",
}


def title_of(curve: Series) -> str:
    """Return the whole name of `curve`."""
    label = precoder_title(curve.label, curve.rows)
    if curve.shows_label:
        return joined(label, setting_title(curve.setting))
    return setting_title(curve.setting) or label


def setting_title(words: str) -> str:
    return words.replace("zeta = ", "\N{GREEK SMALL LETTER ZETA} = ")


def precoder_title(label: str, rows: list[Row], ranges: Sequence[str] = ()) -> str:
    """Return a title such as "FSE (T = 3, p = 2)".

    The options in `ranges` differ among the rows.
    """
    values: dict[str, list] = {
        x: [row.defined.options.get(x) for row in rows] for x in [*SYMBOLS, *ranges]
    }
    spec, words = _as_spelt(label, rows), []
    for name, own in values.items():
        if name in ranges:
            words.append(f"{SYMBOLS.get(name, name)} = {min(own):g} to {max(own):g}")
        elif spec and len(set(own)) == 1 and own[0] is not None:
            words.append(f"{SYMBOLS[name]} = {own[0]:g}")
    if spec:
        label = _NAMES.get(spec.name, spec.name.upper())
        others = {name: x for name, x in spec.options.items() if name not in values}
        if others.get("receiver") == "shaped":  # It implies the block.
            others.pop("normalization", None)
        words += [_option_words(*item) for item in others.items()]
    return f"{label} ({joined(*words)})" if words else label


def _as_spelt(label: str, rows: list[Row]) -> Spec | None:
    """Return the precoder, if `label` is the command's spelling of the one that was run."""
    try:
        spec = Spec.parse(label) if ":" in label or label.islower() else None
    except ValueError:
        return None
    return spec if spec and PRECODERS[spec.name][0] in rows[0].defined.kind.split() else None


def _option_words(name: str, value: object) -> str:
    if isinstance(value, str):
        return _WORDS.get((name, value), value.replace("_", " "))
    return f"{name.replace('_', ' ')} {as_text(value)}"
