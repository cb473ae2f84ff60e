"""Estimates of the memory and the time that one draw takes without XLA.

They size the sub-batches and decide when to compile, and have no part in any BER. Their factors are
rounded measurements. `experiments/benchmarks/peak_memory.py` and `compile_rule.py` test them.
"""

from vp_sionna.backend.slices import MOST_VALUES
from vp_sionna.lattice.complexity import draw_values, factor_values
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
    if isinstance(precoder, QRDMPrecoder):  # It sorts and gathers at each level.
        search *= 4
    elif isinstance(precoder, SpherePrecoder):  # It visits each level many times.
        search *= 8
    scoring = levels * (100 + 4 * link.num_antennas)
    if needs_llrs(precoder, measures):
        scoring += 4 * demapper_values(link.qams, options_of(precoder).has_prior)
    return factorization + (search + scoring) * link.block_length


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
