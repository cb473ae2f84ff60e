"""What a point of a sweep is: all that a results file records of it besides its counts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

MODEL_CHANNEL = "model"
AXES = ("snr_db", "ebno_db")

# A file's precoders share the channel, and each link setting that is not swept. All rows of one
# name share a curve's settings.
_FILE, _LINK, _CURVE = {"scope": "file"}, {"scope": "link"}, {"scope": "curve"}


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
    k_factor_db: float | None = dataclasses.field(default=None, metadata={**_LINK, "format": 2})
    correlation: float | None = dataclasses.field(default=None, metadata={**_LINK, "format": 2})
    channel: str = dataclasses.field(metadata=_FILE)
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
    floor_weight: float = dataclasses.field(default=0.0, metadata={"format": 2})
    with_rate: str = dataclasses.field(default="no", metadata={**_CURVE, "format": 2})

    @property
    def method(self) -> str:
        """How the BER follows from the sums: "count", "analytic" or "weighted"."""
        return "weighted" if self.sampling == "importance" else self.estimator

    @property
    def link(self) -> tuple[float, ...]:
        return link_of(vars(self))

    @property
    def key(self) -> tuple[str, float, tuple[float, ...]]:
        """The curve's name, the place on it in dB, and the link."""
        decibels = self.ebno_db if self.snr_db is None else self.snr_db
        return self.precoder, round(decibels or 0.0, 9), self.link


FILE_COLUMNS, LINK_COLUMNS, CURVE_COLUMNS = (
    [field.name for field in dataclasses.fields(Settings) if field.metadata.get("scope") == scope]
    for scope in ("file", "link", "curve")
)


def link_of(columns: Mapping[str, Any]) -> tuple[float, ...]:
    """The link settings, in a form that sorts."""
    return tuple(-math.inf if columns[name] is None else columns[name] for name in LINK_COLUMNS)
