"""The batch size and mode that suit a device."""

from collections.abc import Callable
from typing import Any

from vp_sionna.lattice.complexity import factor_values
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.model_sampler import vectors_per_draw

# A CPU is fastest when a batch stays in its cache, a GPU when each kernel has much to do.
_CPU_BATCH_VALUES = 2_000_000
_MIN_CPU_BATCH, _MAX_CPU_BATCH = 240, 10_000
_GPU_BATCH_FACTOR = 16
# Strides that are a power of two collide in the cache, so batches are odd multiples of this.
_BATCH_STEP = 80
_MODEL_BATCH_VECTORS = 8000
_MODEL_BATCH_DRAWS = 100


def for_precoders(link: Link, on_gpu: bool) -> dict[str, Any]:
    """The `batch_size` and `mode` for precoders on `link`."""
    users = link.law.num_users
    per_draw = factor_values(users, link.law.num_antennas) + 18 * users * link.block_length
    draws = _CPU_BATCH_VALUES // per_draw
    steps = min(max(draws, _MIN_CPU_BATCH // link.block_length), _MAX_CPU_BATCH) // _BATCH_STEP | 1
    return {
        "batch_size": steps * _BATCH_STEP * (_GPU_BATCH_FACTOR if on_gpu else 1),
        "mode": "xla",
    }


def for_model(model: Callable, on_gpu: bool) -> dict[str, Any]:
    """The same for a model. XLA may not compile it, and its draws may be of any size."""
    batch_size = _MODEL_BATCH_DRAWS
    if hasattr(model, "vectors_per_draw"):
        vectors = _MODEL_BATCH_VECTORS * (_GPU_BATCH_FACTOR if on_gpu else 1)
        batch_size = max(vectors // vectors_per_draw(model), 1)
    return {"batch_size": batch_size, "mode": "graph"}
