"""Plans the precoders of a sweep, which share one link and its draws."""

from vp_sionna.channels.law import ChannelLaw
from vp_sionna.layers.overrides import check_precoder
from vp_sionna.layers.precoder import Precoder
from vp_sionna.results.row import Row
from vp_sionna.results.settings import link_of
from vp_sionna.sampling.digest import precoder_definition
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.importance.floors import needs_double
from vp_sionna.sampling.importance.sampler import ImportanceSampler
from vp_sionna.sampling.precoder_sampler import Curve, PrecoderSampler
from vp_sionna.spec import checks
from vp_sionna.sweeping import batch_defaults
from vp_sionna.sweeping.grid import LinkSettings
from vp_sionna.sweeping.plan_parts import Plan, link_columns
from vp_sionna.sweeping.request import Request


def add_precoders(
    plan: Plan, settings: LinkSettings, precoders: dict[str, Precoder], saved: list[Row]
) -> None:
    request = plan.request
    link = _make_link(settings, list(precoders.values()))
    if request.mode == "eager":
        raise ValueError('mode="eager" is for models that cannot be traced; use "xla" or "graph"')
    curves = [
        Curve(p, _precision(request, p), precoder_definition(p, link.law, link.block_length))
        for p in precoders.values()
    ]
    shared = request.method_columns | {"channel": link.law.name}
    shared["interval_covers"] = _what_intervals_cover(link.law)
    own_link = link_of(link_columns(link, curves[0].precoder))
    batching = plan.batching(
        batch_defaults.for_precoders(link, plan.on_gpu), [r for r in saved if r.link == own_link]
    )
    kind = ImportanceSampler if request.sampling == "importance" else PrecoderSampler
    plan.samplers.append(
        kind(curves, link, shared["estimator"], request.rate, request.seed, plan.on_gpu, **batching)
    )
    plan.links.append(f"Link: {link}")
    snrs = plan.snrs(sum(qam.num_bits_per_symbol for qam in link.qams))
    for number, (label, curve) in enumerate(zip(precoders, curves)):
        own = {"precoder": label, "precision": curve.precision, "definition": curve.definition}
        plan.add_curve(
            number, snrs, link.block_length, **link_columns(link, curve.precoder), **shared, **own
        )


def _precision(request: Request, precoder: Precoder) -> str:
    if not (request.sampling == "importance" and needs_double(precoder)):
        return request.precision(precoder.precision)
    if precoder.precision == "single":
        raise ValueError(
            f"with regularization = {precoder.regularization:g}, the rare channels that importance "
            'sampling draws for an exact or reduced search are beyond precision="single"; leave '
            'the precision out, or use "double"'
        )
    return "double"


def _what_intervals_cover(law: ChannelLaw) -> str:
    if law.channels is None:
        return "channel distribution"
    return "groups from " * law.draws_groups + f"this set of {len(law.channels.h)} channels only"


def _make_link(settings: LinkSettings, precoders: list[Precoder]) -> Link:
    constellations = list(
        dict.fromkeys(checks.constellations(p.num_bits_per_symbol) for p in precoders)
    )
    if len(constellations) > 1:
        raise ValueError(
            f"the precoders have num_bits_per_symbol {constellations}, but share one link; give "
            "the sweep a list for num_bits_per_symbol, and the precoders by name"
        )
    fields = {name: value for name, value in settings.items() if name != "num_bits_per_symbol"}
    block_length = fields.pop("block_length", 1)
    for precoder in precoders:
        check_precoder(precoder).check_users(fields["num_users"])
        checks.block_length(block_length, precoder.normalization)
    return Link(ChannelLaw(**fields).check(), constellations[0], block_length)
