"""From a request to jobs and empty rows: builds the layers and records their settings."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from vp_sionna import checks, specs
from vp_sionna.channels.correlation import check_correlation, fading_name
from vp_sionna.layers.precoder import Precoder
from vp_sionna.link.coded import CodedDownlinkModel
from vp_sionna.link.downlink import DownlinkModel
from vp_sionna.results.row import MODEL_CHANNEL, Row
from vp_sionna.results.tally import Tally
from vp_sionna.sampling.draws import Link
from vp_sionna.sampling.model_sampler import ModelRunner, vectors_per_draw
from vp_sionna.sweeping import execution
from vp_sionna.sweeping.jobs import Job, ModelJob, PrecoderJob
from vp_sionna.sweeping.request import Request, check_unique
from vp_sionna.sweeping.schedule import Point


class Plan(NamedTuple):
    """The jobs of a sweep, and the points that they serve."""

    jobs: list[Job]
    points: list[Point]


def make_plan(request: Request, saved: list[Row], on_gpu: bool) -> Plan:
    """Plan `request`. Batch size and mode follow the `saved` rows, to resume exactly."""
    curves = _build_curves(request)
    precoders = {label: curve for label, curve in curves.items() if isinstance(curve, Precoder)}
    models = {label: curve for label, curve in curves.items() if label not in precoders}
    if models and request.estimator == "analytic":
        raise ValueError('a model\'s errors can only be counted; use estimator="count"')
    if request.link and not precoders:
        raise ValueError(
            f"{', '.join(request.link)} would have no effect, as a model brings its own link; "
            "set that in the model"
        )
    plan = Plan([], [])
    if precoders:
        _add_precoders(
            plan, request, precoders, [r for r in saved if r.channel != MODEL_CHANNEL], on_gpu
        )
    for label, model in models.items():
        _add_model(plan, request, label, model, [r for r in saved if r.precoder == label], on_gpu)
    plan.points.sort(key=lambda point: list(curves).index(point.template.precoder))
    return plan


def _build_curves(request: Request) -> dict[str, Any]:
    labels, curves = [], []
    for label, curve in request.curves:
        if isinstance(curve, specs.Spec):
            curve = curve.build(request.defaults)
        else:
            _check_defaults_hold(request.defaults, getattr(curve, "precoder", curve))
        labels.append(label or _default_label(curve))
        curves.append(curve)
    check_unique(labels)
    return dict(zip(labels, curves))


def _check_defaults_hold(defaults: dict[str, Any], built: Any) -> None:
    for name, value in defaults.items():
        own = getattr(built, name, None)
        if value != (own or "single" if name == "precision" else own):
            raise ValueError(
                f"{name}={value!r} reaches only precoders given by name, and the "
                f"{type(built).__name__} has {name}={own!r}; set it where that is built"
            )


def _default_label(curve: Any) -> str:
    if isinstance(curve, Precoder | DownlinkModel):
        return specs.short_label(getattr(curve, "precoder", curve))
    return getattr(curve, "__name__", type(curve).__name__).strip("<>")


def _add_precoders(
    plan: Plan, request: Request, precoders: dict[str, Precoder], saved: list[Row], on_gpu: bool
) -> None:
    link = _make_link(request, list(precoders.values()))
    if request.mode == "eager":
        raise ValueError('mode="eager" is for models that cannot be traced; use "xla" or "graph"')
    chosen = _overridden(execution.for_precoders(link, on_gpu), request, saved)
    estimator = request.estimator or "analytic"
    plan.jobs.append(PrecoderJob(list(precoders.values()), link, estimator, request.seed, **chosen))
    covers = "channel distribution"
    if link.channels is not None:
        covers = f"this set of {len(link.channels.h)} channels only"
    for number, (label, precoder) in enumerate(precoders.items()):
        settings = _link_columns(link, precoder) | chosen
        settings |= {"channel": link.channel_name, "definition": specs.definition(precoder)}
        settings |= {"precoder": label, "estimator": estimator, "interval_covers": covers}
        for row in _empty_rows(request, link.num_users * link.num_bits_per_symbol, settings):
            no = _level(row, "no")
            plan.points.append(Point(row, len(plan.jobs) - 1, (number, no), link.block_length))


def _make_link(request: Request, precoders: list[Precoder]) -> Link:
    sizes = sorted({precoder.num_bits_per_symbol for precoder in precoders})
    if len(sizes) > 1:
        raise ValueError(
            f"the precoders have num_bits_per_symbol {sizes}, but share one link; sweep each "
            "constellation on its own"
        )
    users, antennas = request.size
    link = Link(
        **{**request.link, "num_users": users, "num_antennas": antennas},
        num_bits_per_symbol=sizes[0],
    )
    check_correlation(link.spatial_corr, users, antennas)
    for precoder in precoders:
        precoder._check_users(users)
        checks.block_length(link.block_length, precoder.normalization)
        precoder._check_working_set(link.block_length, 1, users, antennas)
    return link


def _add_model(
    plan: Plan, request: Request, label: str, model: Callable, saved: list[Row], on_gpu: bool
) -> None:
    per_draw = vectors_per_draw(model)
    chosen = _overridden(execution.for_model(model, on_gpu), request, saved)
    job = ModelJob(model, _level_name(model), request.seed, **chosen)
    plan.jobs.append(job)
    settings = {"precoder": label, "estimator": "count", "channel": MODEL_CHANNEL, "precision": ""}
    if isinstance(model, DownlinkModel):
        settings |= _link_columns(model, model.precoder) | {"precision": model._precision}
    settings |= {"definition": _model_definition(job), **chosen}
    settings["interval_covers"] = "the model's own draws"
    for row in _empty_rows(request, getattr(model, "bits_per_vector", None), settings):
        plan.points.append(
            Point(row, len(plan.jobs) - 1, (0, _level(row, job.level_name)), per_draw)
        )


def _model_definition(job: ModelJob) -> str:
    """Our own models are described by their options, and any other by a digest of its graph."""
    model: Any = job.model
    name = getattr(model, "__name__", type(model).__name__)
    if type(model) not in (DownlinkModel, CodedDownlinkModel):
        return f"{name} {ModelRunner(*job).fingerprint()}"
    options = " ".join(f"{option}={getattr(model, option)}" for option in model._options)
    fading = fading_name(model.spatial_corr, model.num_users, model.num_antennas)
    return f"{name} {options} {fading} {specs.definition(model.precoder)}"


def _level_name(model: Any) -> str:
    parameters = inspect.signature(getattr(model, "call", model)).parameters
    names = [name for name in ("ebno_db", "snr_db", "no") if name in parameters]
    if not names or "batch_size" not in parameters:
        raise TypeError(
            "a model must take batch_size and one of ebno_db, snr_db or no, got one that takes "
            f"({', '.join(parameters)})"
        )
    return names[0]


def _level(row: Row, name: str) -> float:
    column = "snr_db" if name == "no" else name
    value = getattr(row, column)
    if value is None:
        raise ValueError(
            f"the model {row.precoder!r} takes {name}; sweep it over {column}, or give it the "
            "attribute bits_per_vector (information bits per channel use) to convert by"
        )
    return 10 ** (-value / 10) if name == "no" else value


def _overridden(suited: dict[str, Any], request: Request, saved: list[Row]) -> dict[str, Any]:
    """What was asked for, else what the saved rows used, else what suits the device."""
    return {
        name: getattr(request, name) or (getattr(saved[-1], name) if saved else value)
        for name, value in suited.items()
    }


def _link_columns(link: Link | DownlinkModel, precoder: Precoder) -> dict[str, Any]:
    return {
        "users": link.num_users,
        "antennas": link.num_antennas,
        "block_length": link.block_length,
        "zeta_db": link.zeta_db,
        "bits_per_symbol": precoder.num_bits_per_symbol,
        "regularization": precoder.regularization,
        "precision": precoder.precision or "single",
    }


def _empty_rows(
    request: Request, bits_per_vector: float | None, settings: dict[str, Any]
) -> list[Row]:
    other, sign = ("ebno_db", -1) if request.axis == "snr_db" else ("snr_db", 1)
    offset = sign * 10 * math.log10(bits_per_vector) if bits_per_vector else None
    shared = {
        "seed": str(request.seed),
        "rel_error": request.rel_error,
        "max_vectors": request.max_vectors,
    }
    return [
        Row.of(
            Tally(),
            **{request.axis: level, other: None if offset is None else round(level + offset, 6)},
            **shared,
            **settings,
        )
        for level in request.levels
    ]
