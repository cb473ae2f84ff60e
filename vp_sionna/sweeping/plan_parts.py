"""The plan of a sweep, and what planning precoders and models have in common."""

import dataclasses
from typing import Any

from vp_sionna.layers.precoder import Precoder
from vp_sionna.results.row import Row
from vp_sionna.results.settings import Settings
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.points import Snr
from vp_sionna.sampling.sampler import Sampler
from vp_sionna.sweeping.point import Point
from vp_sionna.sweeping.request import Request


@dataclasses.dataclass
class Plan:
    """The samplers of a sweep, and the points that they serve."""

    request: Request
    on_gpu: bool
    samplers: list[Sampler] = dataclasses.field(default_factory=list)
    points: list[Point] = dataclasses.field(default_factory=list)
    links: list[str] = dataclasses.field(default_factory=list)
    """Each sampler's link in words."""

    def batching(self, suited: dict[str, Any], saved: list[Row]) -> dict[str, Any]:
        """The batch size and mode that were asked for, else the saved ones, else those `suited`."""
        return {
            name: getattr(self.request, name) or (getattr(saved[-1], name) if saved else value)
            for name, value in suited.items()
        }

    def snrs(self, bits_per_vector: float | None) -> list[Snr]:
        request = self.request
        return [Snr.on(request.axis, value, bits_per_vector) for value in request.decibels]

    def add_curve(self, curve: int, snrs: list[Snr], vectors_per_draw: int, **columns: Any) -> None:
        """Add the points of a curve of the last sampler."""
        request, sampler = self.request, self.samplers[-1]
        for snr in snrs:
            settings = Settings(
                **snr._asdict(),
                axis=request.axis,
                seed=str(request.seed),
                rel_error=request.rel_error,
                max_vectors=request.max_vectors,
                batch_size=sampler.batch_size,
                mode=sampler.mode,
                **columns,
            )
            self.points.append(Point(settings, len(self.samplers) - 1, curve, vectors_per_draw))


def link_columns(link: Link, precoder: Precoder) -> dict[str, Any]:
    bits = link.num_bits_per_symbol
    return {
        "users": link.law.num_users,
        "antennas": link.law.num_antennas,
        "block_length": link.block_length,
        "zeta_db": link.law.zeta_db,
        "k_factor_db": link.law.k_factor_db,
        "correlation": link.law.correlation,
        "bits_per_symbol": bits if isinstance(bits, int) else None,
        "regularization": precoder.regularization,
    }
