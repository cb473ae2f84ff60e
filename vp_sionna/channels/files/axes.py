"""The names of an array's axes: the role of each, and the names that hint at a mistake."""

import re
import warnings
from collections.abc import Sequence

RESHAPE = "If one of its axes holds several, reshape the array in NumPy and pass that"

_ROLES = {name + s: name for name in ("user", "antenna") for s in ("", "s")} | {"complex": "part"}
_PATHS = re.compile(
    r"(?<![a-z])(n|nr|num|max)?(multi|sub|time|channel)?(path|tap|delay|ray|cluster|cir|mpc|lag|tau"
    r"|toa|echo|impulse|scatterer)(id|idx|index|num|bin|tap|sample|response)?(e?s)?(?![a-z])"
)
_USER_WORDS = (
    "rx|recv|receiver?|user|usr|ue|ut|sta|terminal|mobile|handset|phone|device|client|subscriber"
    "|vehicle|node|stream|layer|location|loc|position|pos"
)
_ANTENNA_WORDS = (
    "tx|transmit|transmitter|ant|antenna|aerial|array|arr|ula|upa|ura|uca|panel|module|row|column"
    "|col|element|elem|dipole|sensor|port|chain|beam|pol|polar|polari[sz]ation|slant|horizontal|hor"
    "|horiz|vertical|ver|vert|azimuth|elevation|spatial|mimo|bs|basestation|enb|gnb|ap|accesspoint"
    "|trp|rrh|rru|radio|site|sector"
)
_AFFIXES = "n|nr|nb|no|num|number|max|of|per|sub|dual|cross|co|x|rf|id|idx|ind|index|dim|axis|e?s"
_COMPOUND = f"(?:{_AFFIXES}|{_USER_WORDS}|{_ANTENNA_WORDS})*"


def _hint(words: str, stems: str, symbols: str) -> re.Pattern[str]:
    """Return a pattern that finds these hints in a name.

    The `words` may be run together, as in "numrxports", but "throw" does not hold "row". The
    `stems` may have any ending. The `symbols` must be the whole name, as "ms" in "time_ms" is not.
    """
    return re.compile(
        rf"(?<![a-z]){_COMPOUND}(?:{words}){_COMPOUND}(?![a-z])|{stems}"
        rf"|^(?:n|num)?_?(?:{symbols})_?\d*$"
    )


# Users come first, because a receive antenna, as in "rx_port", counts as a user.
_HINTS = {
    "user": _hint(_USER_WORDS, r"(?<![a-z])(?:n?rx|usr|ue)|user", "u|k|ms|nr|n_r|mr"),
    "antenna": _hint(
        _ANTENNA_WORDS,
        r"(?<![a-z])(?:n?tx|ant)|antenn|array|panel|polari[sz]|access.point|base.station",
        "m|nt|n_t|mt|x|y|z|h|v|az|el",
    ),
}
_ORDINARY_PHRASES = re.compile(r"(?:resource|batch).?elements?")


def axis_names(axes: str | Sequence[str], is_stacked: bool = False) -> list[str]:
    """Return the checked names, in lower case."""
    given = axes.split(",") if isinstance(axes, str) else list(axes or ())
    names = [name.strip().lower() for name in given]
    if not {"user", "antenna"} <= set(map(role_of, names)) or not all(names):
        fix = "for example --axes antenna,user,batch"
        if is_stacked:
            fix = "the entries of a list make the first axis, as in --axes user,antenna,subcarrier"
        raise ValueError(
            f"axes must name every axis, with at least one 'user' and one 'antenna', got {axes!r}; "
            f"{fix}"
        )
    return names


def role_of(name: str) -> str:
    """Return "user", "antenna", "part" for the real and imaginary parts, or "batch"."""
    return _ROLES.get(name, "batch")


def check_shape(
    shape: tuple[int, ...], names: list[str], subject: str = "the array", may_pad: bool = False
) -> None:
    """Raise unless each axis has a name. With `may_pad`, last axes of size 1 may be missing."""
    if len(shape) > len(names) or (len(shape) < len(names) and not may_pad) or 0 in shape:
        fix = f"name each of its {len(shape)} axes, singleton ones too, and leave none empty"
        if len(shape) < len(names):
            fix += f". {RESHAPE}"
        raise ValueError(
            f"{subject} has shape {list(shape)}, and {len(names)} axes are named; {fix}"
        )


def warn_of_misleading_names(names: list[str], shape: tuple[int, ...]) -> None:
    """Warn of each axis that folds into the batch although its name suggests something else."""
    likely_names = [_likely_name(name, size) for name, size in zip(names, shape)]
    for name, likely_name, size in zip(names, likely_names, shape):
        if size > 1 and _PATHS.search(name):
            advice = (
                "but paths and taps add up to one channel, so the BER will be wrong; save the "
                "frequency response (Sionna RT's cfr, or an FFT over the taps) and call its axis "
                "subcarrier"
            )
        elif likely_name != name:
            advice = (
                "but if it runs over users (or their antennas) or transmit antennas, call it user "
                f"or antenna. Axes of one name combine, as in --axes {','.join(likely_names)}. If "
                "separate channels are meant, call it batch"
            )
        else:
            continue
        fault = f"the axis {name!r} of size {size} is taken as separate channels"
        warnings.warn(f"{fault}, {advice}", stacklevel=3)


def _likely_name(name: str, size: int) -> str:
    """Return "user" or "antenna" for a batch axis whose name suggests it, and else `name`."""
    if size == 1 or role_of(name) != "batch":
        return name
    for role, hint in _HINTS.items():
        if hint.search(_ORDINARY_PHRASES.sub("", name)):
            return role
    return name
