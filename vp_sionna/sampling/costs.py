"""Estimates of the memory and the time that one draw takes without XLA.

They size the sub-batches and decide when to compile, and have no part in any BER. Their factors are
rounded measurements, which `peak_memory.py`, `compile_rule.py` and `gpu_cost.py` in
`experiments/benchmarks` test.
"""

from typing import NamedTuple

from vp_sionna.backend.slices import MOST_VALUES
from vp_sionna.lattice.complexity import draw_values, factor_values
from vp_sionna.lattice.qrdm_beam import is_narrow
from vp_sionna.lattice.sphere import STEPS_PER_LOOK
from vp_sionna.layers.precoder import Precoder, options_of
from vp_sionna.layers.qrdm import QRDMPrecoder
from vp_sionna.layers.sphere import SpherePrecoder
from vp_sionna.sampling.scoring import demapper_values
from vp_sionna.spec.link import Link
from vp_sionna.spec.measures import declared

# A batch of this many values stays in a CPU's cache.
_BATCH_VALUES = 2_000_000
_LEAST_BATCH_VECTORS, _MOST_BATCH_DRAWS = 240, 10_000
# Strides that are a power of two collide in the cache, so batches are odd multiples of this.
_BATCH_STEP = 80

# Each op writes a new tensor, so several of the same size are alive at once.
_FACTOR_COPIES, _SEARCH_COPIES, _STREAM_COPIES, _ANTENNA_COPIES = 4, 3, 24, 4


def default_batch(link: Link) -> int:
    """Return the draws between two looks at the stop rule, which are the same on every device."""
    draws = _BATCH_VALUES // draw_values(link.num_users, link.num_antennas, link.block_length)
    draws = min(max(draws, _LEAST_BATCH_VECTORS // link.block_length), _MOST_BATCH_DRAWS)
    return (draws // _BATCH_STEP | 1) * _BATCH_STEP


def needs_llrs(precoder: Precoder, measures: tuple[str, ...]) -> bool:
    is_measured = any(x.needs_llrs for x in declared(measures).values())
    return is_measured or options_of(precoder).has_prior


def bytes_per_draw(
    precoder: Precoder, link: Link, measures: tuple[str, ...], precision: str
) -> int:
    """Return an upper estimate of the peak memory of a sub-batch, divided by its draws."""
    users, length = link.num_users, link.block_length
    levels, rows = 2 * users, 2 * link.num_antennas
    held = _FACTOR_COPIES * factor_values(users, link.num_antennas)
    held += (_STREAM_COPIES * levels + _ANTENNA_COPIES * rows) * length

    # The steps run one after another, so only the largest of their temporaries counts.
    per_vector = [_SEARCH_COPIES * precoder.values_per_vector(users), 2 * rows * levels]
    if needs_llrs(precoder, measures):
        per_vector.append(demapper_values(link.qams, options_of(precoder).has_prior))
    temporary = min(max(per_vector) * length, max(_SEARCH_COPIES * MOST_VALUES, *per_vector))
    if _multiplies_matrices(precoder, measures):
        temporary = max(temporary, 2 * rows * levels**2)
    if link.spatial_corr is not None or link.correlation is not None:
        temporary = max(temporary, levels * link.num_antennas**2)

    return (held + temporary) * (8 if precision == "double" else 4)


def work_per_draw(precoder: Precoder, link: Link, measures: tuple[str, ...]) -> int:
    """Return a number that is about proportional to the time of a draw.

    Each of the K levels of the factorisation, and of the search, passes over its values once.
    """
    users, levels = link.num_users, 2 * link.num_users
    factorization = levels * factor_values(users, link.num_antennas)
    if options_of(precoder).is_reduced:
        factorization *= 6
    elif options_of(precoder).is_sorted:
        factorization *= 2
    if "capacity" in measures:
        factorization *= 8

    search = levels * precoder.values_per_vector(users)
    if isinstance(precoder, QRDMPrecoder):  # It prunes and gathers at each level.
        search *= 4
    elif isinstance(precoder, SpherePrecoder):  # It visits each level many times.
        search *= 8
    scoring = levels * (100 + 4 * link.num_antennas)
    if needs_llrs(precoder, measures):
        scoring += 4 * demapper_values(link.qams, options_of(precoder).has_prior)
    return factorization + (search + scoring) * link.block_length


class HostWork(NamedTuple):
    """What the host does for one sub-batch on a GPU, whatever its size."""

    launches: int
    waits: int
    """Each round of a loop whose length depends on the data makes it wait for the device."""


def host_work(precoder: Precoder, link: Link, measures: tuple[str, ...]) -> HostWork:
    """Return about how many kernels one sub-batch launches, and how often the host waits."""
    levels, options = 2 * link.num_users, options_of(precoder)
    per_level, waits = 60, 1
    if options.is_sorted:
        per_level += 25
    if options.is_reduced:
        per_level += 300
        waits += 2 * levels
    if "capacity" in measures:
        per_level += 250
        waits += 2 * levels
    if isinstance(precoder, QRDMPrecoder) and is_narrow(precoder.num_survivors):
        per_level += 20 * precoder.num_survivors

    launches = per_level * levels
    if isinstance(precoder, SpherePrecoder):  # A sub-batch takes the steps of its longest search.
        steps = min((2 if options.is_reduced else 10) * levels**2, precoder.max_nodes // 2)
        launches += 50 * steps
        waits += steps // STEPS_PER_LOOK
    return HostWork(launches, waits)


def program_size(precoder: Precoder, link: Link) -> float:
    """Return a number that is about proportional to the time that XLA needs to compile a curve."""
    size = 1 + link.num_users / 8
    if options_of(precoder).is_reduced:
        size *= 1.6
    return size


def _multiplies_matrices(precoder: Precoder, measures: tuple[str, ...]) -> bool:
    """Return whether a step forms all products of two matrices' entries before it sums them."""
    sends_probes = not precoder._perturbs or precoder.power_allocation == "balanced"
    return sends_probes or precoder.reduction != "none" or "capacity" in measures
