"""What a point of a sweep is: all that a results file records of it besides its counts."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

MODEL_CHANNEL = "model"
AXES = ("snr_db", "ebno_db")

# A link's settings are shared by all precoders of a file, and a curve's by all rows of its name.
_LINK, _CURVE = {"scope": "link"}, {"scope": "curve"}
_CAUSES = {
    "channel": " (the channels have changed)",
    "definition": " (its options, code or weights have changed; a model must also be built with "
    "the same random constants, so give a RandomInterleaver or Scrambler its seed)",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is a column; docs/results-format.md explains them. An unused one is None.

    A column that format 1 lacks has "format" in its metadata, and a default that its rows take.
    """

    precoder: str
    snr_db: float | None
    ebno_db: float | None
    interval_covers: str
    users: int | None = dataclasses.field(default=None, metadata=_LINK)
    antennas: int | None = dataclasses.field(default=None, metadata=_LINK)
    bits_per_symbol: int | None = dataclasses.field(default=None, metadata=_LINK)
    block_length: int | None = dataclasses.field(default=None, metadata=_LINK)
    zeta_db: float | None = dataclasses.field(default=None, metadata=_LINK)
    channel: str = dataclasses.field(metadata=_LINK)
    regularization: float | None = dataclasses.field(default=None, metadata=_CURVE)
    precision: str = dataclasses.field(metadata=_CURVE)
    estimator: str = dataclasses.field(metadata=_CURVE)
    definition: str = dataclasses.field(metadata=_CURVE)
    seed: str
    rel_error: float
    max_vectors: int
    batch_size: int
    mode: str
    axis: str = dataclasses.field(default="snr_db", metadata={"format": 2})
    sampling: str = dataclasses.field(default="plain", metadata={**_CURVE, "format": 2})
    proposal: str = dataclasses.field(default="", metadata={"format": 2})

    @property
    def method(self) -> str:
        """How the BER follows from the sums: "count", "analytic" or "weighted"."""
        return "weighted" if self.sampling == "importance" else self.estimator

    @property
    def key(self) -> tuple[str, float]:
        """The curve and the place on it."""
        decibels = self.ebno_db if self.snr_db is None else self.snr_db
        return self.precoder, round(decibels or 0.0, 9)


def first_conflict(old: Iterable[Settings], new: Iterable[Mapping[str, Any]]) -> str | None:
    """Name a setting in which points that would share a file disagree. `new` may lack columns."""
    curves = {settings.precoder: settings for settings in old}
    for columns in {columns["precoder"]: columns for columns in new}.values():
        for other in curves.values():
            scopes = []
            if columns["precoder"] == other.precoder:
                scopes = ["link", "curve"]
            elif MODEL_CHANNEL not in (columns.get("channel"), other.channel):
                scopes = ["link"]
            for field in dataclasses.fields(Settings):
                was = getattr(other, field.name)
                if (
                    field.metadata.get("scope") in scopes
                    and (now := columns.get(field.name, was)) != was
                ):
                    cause = _CAUSES.get(field.name, "")
                    return f"{other.precoder!r} has {field.name} = {was}, not {now}{cause}"
    return None
