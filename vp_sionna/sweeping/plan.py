"""From a request to samplers and their points."""

from typing import Any

from vp_sionna.layers.precoder import Precoder
from vp_sionna.link.downlink import DownlinkModel
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL
from vp_sionna.spec import names
from vp_sionna.sweeping.grid import LinkSettings
from vp_sionna.sweeping.plan_models import add_model
from vp_sionna.sweeping.plan_parts import Plan
from vp_sionna.sweeping.plan_precoders import add_precoders
from vp_sionna.sweeping.request import Request, check_unique


def make_plan(request: Request, saved: list[Row], on_gpu: bool) -> Plan:
    """Plan `request`. Batch size and mode follow the `saved` rows, to resume exactly."""
    curves = _build_curves(request, request.links[0])
    models = {label: curve for label, curve in curves.items() if not isinstance(curve, Precoder)}
    if models and request.estimator == "analytic":
        raise ValueError('a model\'s errors can only be counted; use estimator="count"')
    unused = [name for name in request.settings if name != "num_bits_per_symbol"]
    if unused and len(models) == len(curves):
        raise ValueError(
            f"{', '.join(unused)} would have no effect, as a model brings its own link; "
            "set that in the model"
        )
    plan, built = Plan(request, on_gpu), {request.links[0].get("num_bits_per_symbol"): curves}
    for link in request.links:
        if (bits := link.get("num_bits_per_symbol")) not in built:
            built[bits] = _build_curves(request, link)
        if precoders := {label: c for label, c in built[bits].items() if label not in models}:
            add_precoders(plan, link, precoders, [r for r in saved if r.channel != MODEL_CHANNEL])
    for label, model in models.items():
        add_model(plan, label, model, [row for row in saved if row.precoder == label])
    plan.points.sort(key=lambda point: list(curves).index(point.settings.precoder))
    return plan


def _build_curves(request: Request, link: LinkSettings) -> dict[str, Any]:
    labels, curves, defaults = [], [], request.defaults_on(link)
    for label, curve in request.curves:
        if isinstance(curve, names.Spec):
            curve = curve.build(defaults)
        else:
            _check_defaults_hold(request, defaults, curve)
        labels.append(label or _default_label(curve))
        curves.append(curve)
    check_unique(labels)
    return dict(zip(labels, curves))


def _check_defaults_hold(request: Request, defaults: dict[str, Any], curve: Any) -> None:
    built = getattr(curve, "precoder", curve)
    for name, value in defaults.items():
        own = getattr(built, name, None)
        if name == "precision":
            own = request.precision(getattr(curve, name, None) or own)
        if value != own:
            raise ValueError(
                f"{name}={value!r} reaches only precoders given by name, and the "
                f"{type(built).__name__} has {name}={own!r}; set it where that is built"
            )


def _default_label(curve: Any) -> str:
    if isinstance(curve, Precoder | DownlinkModel):
        return names.short_label(getattr(curve, "precoder", curve))
    return getattr(curve, "__name__", type(curve).__name__).strip("<>")
