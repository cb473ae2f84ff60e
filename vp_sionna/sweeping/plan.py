"""From a request to samplers and their points."""

from typing import Any

from vp_sionna import specs
from vp_sionna.layers.precoder import Precoder
from vp_sionna.link.downlink import DownlinkModel
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL
from vp_sionna.sweeping.plan_models import add_model
from vp_sionna.sweeping.plan_parts import Plan
from vp_sionna.sweeping.plan_precoders import add_precoders
from vp_sionna.sweeping.request import Request, check_unique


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
    plan = Plan(request, on_gpu)
    if precoders:
        add_precoders(plan, precoders, [row for row in saved if row.channel != MODEL_CHANNEL])
    for label, model in models.items():
        add_model(plan, label, model, [row for row in saved if row.precoder == label])
    plan.points.sort(key=lambda point: list(curves).index(point.settings.precoder))
    return plan


def _build_curves(request: Request) -> dict[str, Any]:
    labels, curves = [], []
    for label, curve in request.curves:
        if isinstance(curve, specs.Spec):
            curve = curve.build(request.defaults)
        else:
            _check_defaults_hold(request, curve)
        labels.append(label or _default_label(curve))
        curves.append(curve)
    check_unique(labels)
    return dict(zip(labels, curves))


def _check_defaults_hold(request: Request, curve: Any) -> None:
    built = getattr(curve, "precoder", curve)
    for name, value in request.defaults.items():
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
        return specs.short_label(getattr(curve, "precoder", curve))
    return getattr(curve, "__name__", type(curve).__name__).strip("<>")
