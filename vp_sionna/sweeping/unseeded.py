"""What a sweep does about a user's model that it cannot seed, or cannot trace faithfully."""

import warnings

from vp_sionna.sampling import Snr
from vp_sionna.sampling.model_sampler import TF_RANDOM, ModelSampler
from vp_sionna.sweeping.point import Point

_SEEDED = "draw from sionna.phy.config.tf_rng, or from layers that the model keeps"


def faithful_sampler(label: str, sampler: ModelSampler, asked_mode: str | None) -> ModelSampler:
    """`sampler`, or one that runs the model op by op if tracing would freeze its state."""
    if not sampler.tracing_freezes_state():
        return sampler
    fault = (
        f"the model {label!r} uses NumPy's or Python's random numbers, or other Python state, "
        "which tracing would freeze into one sample for all batches"
    )
    if asked_mode is not None:
        raise ValueError(f'{fault}; {_SEEDED}, or pass mode="eager"')
    warnings.warn(f"{fault}, so it runs in the slower eager mode; {_SEEDED}", stacklevel=1)
    return sampler.in_eager_mode()


def replayed_source(label: str, sampler: ModelSampler, lowest: Snr) -> str | None:
    """Warn of a source that cannot be seeded. Return it if a new process might repeat its draws."""
    source = sampler.unseeded_source(lowest)
    if source is None:
        return None
    fault = f"the model {label!r} {source}, which the sweep cannot seed per batch"
    if source == TF_RANDOM:
        warnings.warn(f"{fault}, so its counts are not reproducible; {_SEEDED}", stacklevel=1)
        return source if sampler.has_fixed_seeds() else None
    warnings.warn(
        f"{fault}, so its counts are not reproducible. If it reads channels in turn, its draws are "
        "not independent either: each point meets other channels, and the intervals are too "
        f"narrow. Pass stored channels as channels=vp.load_channels(...), and otherwise {_SEEDED}",
        stacklevel=1,
    )
    return source


def refuse_repeated_draws(points: list[Point], sources: dict[str, str], has_workers: bool) -> None:
    """Raise if the same draws might be counted twice, as each process starts such a source anew."""
    for point in points:
        label = point.settings.precoder
        if label not in sources or point.is_done:
            continue
        fault = f"the model {label!r} {sources[label]}, which starts anew in each process"
        if has_workers:
            raise ValueError(f"{fault}, so workers would repeat draws; run it alone, or {_SEEDED}")
        if point.tally.draws:
            raise FileExistsError(
                f"{fault}, so new draws cannot join the saved ones; choose another file, or start "
                "afresh with overwrite=True"
            )
