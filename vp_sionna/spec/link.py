"""The link. Flags, keywords, grids, columns, legends, cache keys and models follow its fields."""

import dataclasses
import functools
import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from vp_sionna.spec import checks
from vp_sionna.spec.names import as_text
from vp_sionna.spec.qam import Qam, constellation_name, user_qams

MAX_LINKS, MAX_GRID_POINTS = 256, 10_000
MAX_FEEDBACK_BITS = 10_000


class LinkSetting(NamedTuple):
    """All that is said of a field of `Link`."""

    check: Callable[[str, Any], Any]
    help: str
    kind: str = ""
    """Its type, as the reference states it."""
    column: str = ""
    """With a column, it can be swept. Any other setting is recorded in the column `channel`."""
    title: str = ""
    """The title of a plot's axis."""
    words: tuple[str, str] = ("", "")
    """The words that a legend uses for a value, and for no value."""
    sentence: Callable[["Link"], str] | None = None
    """The text in the line that a sweep starts with, if the legend's words will not do."""
    flag: str | None = "LIST"
    """What its flag takes: "" for nothing, and None if it has no flag."""
    absent: float | None = None
    """The infinite value that stands for None in a list."""
    sets_shapes: bool = False
    shapes_fading: bool = False
    """Whether it shapes random fading, so that stored channels exclude it."""
    keeps_iid: bool = False
    """Whether the channels stay i.i.d., so that importance sampling serves it."""

    def checked(self, name: str, value: Any) -> Any:
        if self.absent is None:
            return self.check(name, value)
        is_absent = isinstance(value, float) and value == self.absent
        return None if is_absent else self.check(f"{name} (unless {self.absent}, for none)", value)


def _setting(default: Any, *arguments: Any, **keywords: Any) -> Any:
    setting = LinkSetting(*arguments, **keywords)
    # A user's object may be unhashable. It still counts for equality.
    return dataclasses.field(default=default, hash=setting.flag is not None, metadata={"": setting})


def _correlation(name: str, value: Any) -> float:
    if checks.number(name, value, 0, 1) == 1:
        raise ValueError("correlation = 1 makes all antennas alike; use a value below 1")
    return float(value)


def _csi_correlation(name: str, value: object) -> float:
    if isinstance(value, Real) and (float(value) <= 0 or float(value) > 1):
        raise ValueError(
            f"{name} must be above 0 and at most 1, got {value!r}; at 0 the transmitter knows "
            "nothing, and a negative correlation predicts as well as its absolute value"
        )
    return checks.number(name, value, 0, 1)


def _function(name: str, value: object) -> Callable:
    if isinstance(value, type) or not callable(value):
        raise TypeError(
            f"{name} must be a function or a Keras model from channels [batch, U, M] to what the "
            f"transmitter knows, got {type(value).__name__}; pass stored estimates as "
            "vp.load_channels(..., known=...)"
        )
    return value


def _channel_set(name: str, value: Any) -> Any:
    if not hasattr(value, "digest"):
        raise TypeError(
            f"{name} must come from vp.load_channels(file_or_array, axes), which names the axes; "
            f"got {type(value).__name__}"
        )
    return value


def _csi_sentence(link: "Link") -> str:
    reference = "each user's" if link.csi_per_user else "the users' mean"
    return f"CSI error {link.zeta_db:g} dB below {reference} power"


_OF_THE_SIZE: dict[str, Any] = {"sets_shapes": True, "keeps_iid": True, "sentence": lambda _: ""}


@dataclasses.dataclass(frozen=True)
class Link:
    """A flat-fading downlink. `channels/fading.py` draws it."""

    num_users: int = _setting(
        None,
        lambda _, value: checks.user_total(value),
        "The number of users U, by default 4. If stored channels have more users, each draw serves "
        "a random group of them.",
        kind="int",
        column="users",
        title="Users",
        words=("{} users", "its own link"),
        **_OF_THE_SIZE,
    )
    num_antennas: int = _setting(
        None,
        lambda _, value: checks.antenna_total(value),
        "The number of transmit antennas M, by default as many as users.",
        kind="int",
        column="antennas",
        title="Transmit antennas",
        words=("{} antennas", "its own link"),
        **_OF_THE_SIZE,
    )
    num_bits_per_symbol: int | tuple[int, ...] = _setting(
        2,
        lambda _, value: checks.constellations(value),
        "The bits in each QAM symbol, for precoders given by name: 2 (the default), 4, 6, 8 or 10.",
        kind="int",
        column="bits_per_symbol",
        title="Bits per symbol",
        **_OF_THE_SIZE,
    )
    block_length: int = _setting(
        1,
        lambda _, value: checks.block_length(value),
        "The number of vectors that are sent over each channel realisation, by default 1.",
        kind="int",
        column="block_length",
        title="Vectors per channel",
        words=("blocks of {}", "its own blocks"),
        sentence=lambda link: f"{link.block_length} vectors per channel",
        sets_shapes=True,
        keeps_iid=True,
    )
    zeta_db: float | None = _setting(
        None,
        checks.decibels,
        "The ratio of the channel's power to that of the CSI error, in dB. The default, inf, gives "
        "the transmitter perfect knowledge.",
        kind="float",
        column="zeta_db",
        title=r"Channel over CSI error power, $\zeta$ (dB)",
        words=("zeta = {} dB", "perfect CSI"),
        sentence=_csi_sentence,
        absent=math.inf,
        keeps_iid=True,
    )
    csi_correlation: float | None = _setting(
        None,
        _csi_correlation,
        "The correlation of the channel with the earlier one that the transmitter knows, above 0 "
        "and at most 1. By default the transmitter knows the present channel.",
        kind="float",
        column="csi_correlation",
        title=r"Correlation of the known channel with the true one, $\rho$",
        words=("CSI correlation {}", "fresh CSI"),
        sentence=lambda link: f"outdated CSI with the correlation {link.csi_correlation:g}",
    )
    feedback_bits: int | None = _setting(
        None,
        functools.partial(checks.integer, low=0, high=MAX_FEEDBACK_BITS),
        "The bits with which each user feeds back its channel's direction, by random vector "
        "quantisation. The default, inf, quantises nothing.",
        kind="int",
        column="feedback_bits",
        title="Feedback bits per user",
        words=("{} feedback bits", "unquantised CSI"),
        sentence=lambda link: f"{link.feedback_bits}-bit feedback of each user's direction",
        absent=math.inf,
    )
    k_factor_db: float | None = _setting(
        None,
        checks.decibels,
        "The Rician K-factor in dB. The default, -inf, gives Rayleigh fading.",
        kind="float",
        column="k_factor_db",
        title="Rician factor $K$ (dB)",
        words=("K = {} dB", "no line of sight"),
        sentence=lambda _: "",
        absent=-math.inf,
        shapes_fading=True,
    )
    correlation: float | None = _setting(
        None,
        _correlation,
        "The correlation of neighbouring transmit antennas, from 0 to below 1. It falls "
        "exponentially with their distance. By default there is none.",
        kind="float",
        column="correlation",
        title="Correlation of neighbouring antennas",
        words=("correlation {}", "uncorrelated"),
        sentence=lambda link: f"correlation {link.correlation:g} between neighbouring antennas",
        shapes_fading=True,
    )
    path_loss_db: tuple[float, ...] | None = _setting(
        None,
        functools.partial(checks.per_user, check=checks.decibels),
        "Each user's path loss in dB, such as 0,0,0,20. By default there is none.",
        kind="list of float",
        words=("path loss {} dB", ""),
        flag="DB,...",
    )
    csi_per_user: bool = _setting(
        False,
        checks.flag,
        "Set each user's CSI error relative to its own mean power, and not to that of all users.",
        kind="bool",
        flag="",
        keeps_iid=True,
    )
    spatial_corr: Any = _setting(
        None,
        lambda _, value: value,  # Its check needs TensorFlow.
        "The spatial correlation: a `PerUserCorrelation`, a Sionna model such as `KroneckerModel`, "
        "or a function of h, which may have a second argument `rng`. By default there is none.",
        kind="callable",
        flag=None,
        shapes_fading=True,
    )
    csi: Callable | None = _setting(
        None,
        _function,
        "Your own last step of the transmitter's CSI: a function or a Keras model from channels "
        "[batch, U, M] to what the transmitter knows. It may have a second argument `rng`.",
        kind="callable",
        sentence=lambda link: f"CSI from {getattr(link.csi, '__name__', type(link.csi).__name__)}",
        flag=None,
    )
    channels: Any = _setting(
        None,
        _channel_set,
        "Stored channels from `load_channels`, in place of random fading.",
        kind="ChannelSet",
        flag=None,
    )

    def __post_init__(self) -> None:
        values = {name: SETTINGS[name].checked(name, x) for name, x in self.changed().items()}
        refuse_rivals(values)
        values["num_users"], values["num_antennas"] = _size(values)
        checks.user_count("path_loss_db", values.get("path_loss_db"), values["num_users"])
        vars(self).update(values)

    @classmethod
    def grid(cls, given: Mapping[str, Any]) -> list["Link"]:
        """Return a link for each combination of the values that are `given` as lists."""
        listed = {
            name: checks.swept_values(name, given[name], setting.checked)
            for name, setting in SETTINGS.items()
            if setting.column and name in given
        }
        count = math.prod(map(len, listed.values()))
        if count > MAX_LINKS:
            sizes = " x ".join(f"{len(x)} {name}" for name, x in listed.items() if len(x) > 1)
            raise ValueError(
                f"the grid has {count} links ({sizes}), past the limit of {MAX_LINKS} links; list "
                "fewer values, or split it over several files"
            )
        combinations = itertools.product(*listed.values())
        links = [cls(**{**given, **dict(zip(listed, values))}) for values in combinations]
        check_effect(links)
        return links

    def changed(self) -> dict[str, Any]:
        """Return the settings that are not at their default."""
        pairs = ((name, getattr(self, name), getattr(Link, name)) for name in SETTINGS)
        return {
            name: x for name, x, default in pairs if type(x) is not type(default) or x != default
        }

    @property
    def columns(self) -> dict[str, Any]:
        """As a results file has them. A value per user has no place there."""
        values = {x.column: getattr(self, name) for name, x in SETTINGS.items() if x.column}
        return {column: None if isinstance(x, tuple) else x for column, x in values.items()}

    def channel_name(self, fading: str = "rayleigh") -> str:
        """Return the column `channel`, given the name of the `spatial_corr`."""
        parts = [fading if self.channels is None else f"set-{self.channels.digest}"]
        if self.k_factor_db is not None:
            parts = ["rician"] if fading == "rayleigh" else ["rician", *parts]
        for name, value in self.changed().items():
            if not SETTINGS[name].column and SETTINGS[name].flag is not None:
                parts.append(name if value is True else f"{name}={as_text(value)}")
        return " ".join(parts)

    @property
    def qams(self) -> tuple[Qam, ...]:
        return tuple(user_qams(self.num_bits_per_symbol, self.num_users))

    @property
    def bits_per_vector(self) -> int:
        return sum(qam.num_bits_per_symbol for qam in self.qams)

    @property
    def has_csi_error(self) -> bool:
        """Whether the transmitter knows anything other than the true channel."""
        steps = self.csi_correlation, self.zeta_db, self.feedback_bits, self.csi
        return self.has_stored_estimates or any(step is not None for step in steps)

    @property
    def has_stored_estimates(self) -> bool:
        return self.channels is not None and self.channels.known is not None

    @property
    def draws_groups(self) -> bool:
        """Whether each draw serves a random group of the stored users."""
        return self.channels is not None and self.num_users < self.channels.h.shape[1]

    def __str__(self) -> str:
        parts = [f"{self.num_users} users, {self.num_antennas} antennas"]
        parts += [constellation_name(self.num_bits_per_symbol), self._source_in_words()]
        for name, value in self.changed().items():
            sentence, words = SETTINGS[name].sentence, SETTINGS[name].words[0]
            parts.append(sentence(self) if sentence else words and words.format(as_text(value)))
        return ", ".join(filter(None, parts))

    def _source_in_words(self) -> str:
        if self.draws_groups:
            return f"random groups from {self.channels}"
        if self.channels is not None:
            return str(self.channels)
        fading = "Rayleigh fading"
        if self.k_factor_db is not None:
            fading = f"Rician fading with K = {self.k_factor_db:g} dB"
        if self.spatial_corr is not None:
            return f"{fading} through a {type(self.spatial_corr).__name__}"
        if self.k_factor_db is None and self.correlation is None:
            return f"i.i.d. {fading}"
        return fading


SETTINGS: dict[str, LinkSetting] = {x.name: x.metadata[""] for x in dataclasses.fields(Link)}
BY_COLUMN = {setting.column: setting for setting in SETTINGS.values() if setting.column}


def show_settings(function: Any, documented: Any, names: list[str]) -> None:
    """List the settings that `function` takes as **keywords in its signature and a docstring."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    names = [name for name in names if name not in signature.parameters]
    own += [inspect.Parameter(x, rest.KEYWORD_ONLY, default=getattr(Link, x)) for x in names]
    if rest.name != "link":  # It takes other keywords too.
        own.append(rest)
    function.__signature__ = signature.replace(parameters=own)
    lines = [f"    {name} ({SETTINGS[name].kind}): {SETTINGS[name].help}" for name in names]
    before, mark, rest_of_doc = inspect.cleandoc(documented.__doc__ or "").partition("Args:\n")
    arguments, gap, after = rest_of_doc.partition("\n\n")
    documented.__doc__ = before + mark + "\n".join([arguments, *lines]) + gap + after


def refuse_rivals(given: Mapping[str, Any]) -> None:
    """Raise for two settings that would both decide the fading."""
    for name, setting in SETTINGS.items():
        if setting.shapes_fading and all(given.get(x) is not None for x in (name, "channels")):
            raise ValueError(
                f"{name} shapes random fading, which a channel file replaces; pass it or "
                "channels, not both"
            )
    if all(given.get(name) is not None for name in ("csi_correlation", "channels")):
        raise ValueError(
            "csi_correlation ages random fading, and stored channels have no earlier version; "
            "store that too, and pass it with --known (in Python, load_channels(..., known=...))"
        )
    if all(given.get(name) is not None for name in ("correlation", "spatial_corr")):
        raise ValueError("correlation is a short form of spatial_corr; pass one, not both")


def check_effect(links: list[Link]) -> None:
    """Refuse, or warn of, a setting that changes none of `links`."""
    if all(link.csi_per_user and link.zeta_db is None for link in links):
        raise ValueError(
            "csi_per_user scales the CSI error of zeta_db, and there is none; set zeta_db"
        )
    if all(link.correlation and link.num_antennas == 1 for link in links):
        warnings.warn("correlation has no effect, as there is one antenna", stacklevel=4)
    if all(link.feedback_bits is not None and link.num_antennas == 1 for link in links):
        warnings.warn("feedback_bits has no effect, as there is one antenna", stacklevel=4)
    link = links[0]
    are_alike = (
        link.channels is link.spatial_corr is None and len(set(link.path_loss_db or [0])) == 1
    )
    if link.csi_per_user and are_alike:
        warnings.warn("csi_per_user has no effect, as all users have one mean power", stacklevel=4)


def _size(given: Mapping[str, Any]) -> tuple[int, int]:
    """Return (U, M): as given, else those of the stored channels; M defaults to U, and U to 4."""
    if "channels" not in given:
        users = given.get("num_users", 4)
        return checks.link_size(users, given.get("num_antennas", users))
    stored = given["channels"].h.shape[1:]
    users, antennas = given.get("num_users", stored[0]), given.get("num_antennas", stored[1])
    if users > stored[0] or antennas != stored[1]:
        raise ValueError(
            f"the channels have {stored[0]} users and {stored[1]} antennas, not {users} and "
            f"{antennas}; leave the sizes out, or choose a subset with --select-users and "
            "--select-antennas"
        )
    if "num_users" not in given and users > antennas:
        raise ValueError(
            f"the channels have {users} locations for {antennas} antennas; say with num_users how "
            "many to serve at once"
        )
    given["channels"].check_group(users)
    return checks.link_size(users, antennas)
