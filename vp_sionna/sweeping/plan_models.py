"""Plans an end-to-end model, which brings its own link."""

from typing import Any

from vp_sionna.link.coded import CodedDownlinkModel
from vp_sionna.link.downlink import DownlinkModel
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL
from vp_sionna.sampling.digest import precoder_definition
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.model_sampler import ModelSampler, vectors_per_draw
from vp_sionna.sampling.points import SamplePoint
from vp_sionna.sweeping import batch_defaults
from vp_sionna.sweeping.plan_parts import Plan, link_columns


def add_model(plan: Plan, label: str, model: Any, saved: list[Row]) -> None:
    request = plan.request
    batching = plan.batching(batch_defaults.for_model(model, plan.on_gpu), saved)
    sampler = ModelSampler(model, request.seed, request.sionna_precision, **batching)
    snrs = plan.snrs(getattr(model, "bits_per_vector", None))
    if getattr(snrs[0], sampler.snr_argument) is None:
        axis = "ebno_db" if sampler.snr_argument == "ebno_db" else "snr_db"
        raise ValueError(
            f"the model {label!r} takes {sampler.snr_argument}; sweep it over {axis}, or give it "
            "the attribute bits_per_vector (information bits per channel use) to convert by"
        )
    columns = {"precoder": label, "estimator": "count", "channel": MODEL_CHANNEL, "precision": ""}
    columns["interval_covers"] = "the model's own draws"
    columns["definition"] = _definition(model, sampler, SamplePoint(0, snrs[0]))
    link: Any = "the model's own"
    if isinstance(model, DownlinkModel):
        link = Link(model.law, model.precoder.num_bits_per_symbol, model.block_length)
        columns |= link_columns(link, model.precoder) | {"precision": model.precision}
    plan.samplers.append(sampler)
    plan.links.append(f"Link of {label!r}: {link}")
    plan.add_curve(0, snrs, vectors_per_draw(model), **columns)


def _definition(model: Any, sampler: ModelSampler, point: SamplePoint) -> str:
    """Our own models are described by their options, and any other by a digest of its graph."""
    name = getattr(model, "__name__", type(model).__name__)
    if type(model) not in (DownlinkModel, CodedDownlinkModel):
        return f"{name} {sampler.digest(point)}"
    options = " ".join(f"{option}={getattr(model, option)}" for option in model.option_names)
    precoder = precoder_definition(model.precoder, model.law, model.block_length)
    return f"{name} {options} {model.law.name} {precoder}"
