"""Plans the precoders of a sweep, which share one link and its draws."""

from vp_sionna import checks
from vp_sionna.channels.law import ChannelLaw
from vp_sionna.layers.overrides import check_precoder
from vp_sionna.layers.precoder import Precoder
from vp_sionna.results.row import Row
from vp_sionna.sampling.digest import precoder_definition
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.importance_sampler import ImportanceSampler
from vp_sionna.sampling.precoder_sampler import Curve, PrecoderSampler
from vp_sionna.sweeping import batch_defaults
from vp_sionna.sweeping.plan_parts import Plan, link_columns
from vp_sionna.sweeping.request import Request


def add_precoders(plan: Plan, precoders: dict[str, Precoder], saved: list[Row]) -> None:
    request = plan.request
    link = _make_link(request, list(precoders.values()))
    if request.mode == "eager":
        raise ValueError('mode="eager" is for models that cannot be traced; use "xla" or "graph"')
    curves = [
        Curve(
            p, request.precision(p.precision), precoder_definition(p, link.law, link.block_length)
        )
        for p in precoders.values()
    ]
    estimator, channels = request.estimator or "analytic", link.law.channels
    batching = plan.batching(batch_defaults.for_precoders(link, plan.on_gpu), saved)
    kind = ImportanceSampler if request.sampling == "importance" else PrecoderSampler
    plan.samplers.append(kind(curves, link, estimator, request.seed, plan.on_gpu, **batching))
    plan.links.append(f"Link: {link}")
    shared = {"channel": link.law.name, "estimator": estimator, "sampling": request.sampling}
    shared["interval_covers"] = (
        f"this set of {len(channels.h)} channels only" if channels else "channel distribution"
    )
    snrs = plan.snrs(sum(qam.num_bits_per_symbol for qam in link.qams))
    for number, (label, curve) in enumerate(zip(precoders, curves)):
        own = {"precoder": label, "precision": curve.precision, "definition": curve.definition}
        plan.add_curve(
            number, snrs, link.block_length, **link_columns(link, curve.precoder), **shared, **own
        )


def _make_link(request: Request, precoders: list[Precoder]) -> Link:
    constellations = list(
        dict.fromkeys(checks.constellations(p.num_bits_per_symbol) for p in precoders)
    )
    if len(constellations) > 1:
        raise ValueError(
            f"the precoders have num_bits_per_symbol {constellations}, but share one link; sweep "
            "each constellation on its own"
        )
    users, antennas = request.size
    fields = {**request.link, "num_users": users, "num_antennas": antennas}
    block_length = fields.pop("block_length", 1)
    for precoder in precoders:
        check_precoder(precoder).check_users(users)
        checks.block_length(block_length, precoder.normalization)
    return Link(ChannelLaw(**fields).check(), constellations[0], block_length)
