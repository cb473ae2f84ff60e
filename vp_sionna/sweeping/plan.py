"""From a request and the saved rows to samplers and their points."""

import dataclasses
import re
import warnings
from collections.abc import Callable
from typing import Any

from vp_sionna.backend.numpy_behavior import standard_rules
from vp_sionna.channels.fading import error_variances
from vp_sionna.channels.validation import channel_name, check_link, link_sources
from vp_sionna.layers.function import FunctionPrecoder
from vp_sionna.layers.link_checks import check_on_link
from vp_sionna.layers.precoder import Precoder
from vp_sionna.link.coded import CodedDownlinkModel
from vp_sionna.link.downlink import DownlinkModel
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL, PointSettings, link_of
from vp_sionna.sampling import Snr, costs, precision
from vp_sionna.sampling.curve import Curve
from vp_sionna.sampling.devices import Device
from vp_sionna.sampling.importance.sampler import ImportanceSampler
from vp_sionna.sampling.model_sampler import ModelSampler, axis_of, snr_argument, vectors_per_draw
from vp_sionna.sampling.precoder_sampler import PrecoderSampler
from vp_sionna.sampling.sampler import Sampler
from vp_sionna.spec import checks, options
from vp_sionna.spec.link import Link
from vp_sionna.spec.names import Spec, short_label
from vp_sionna.sweeping.bias import warn_of_bias
from vp_sionna.sweeping.point import Point
from vp_sionna.sweeping.request import Request, check_unique
from vp_sionna.user_code import models as own_models
from vp_sionna.user_code.overrides import is_original
from vp_sionna.user_code.seeding import worst_of

_MODEL_BATCH_DRAWS, _MODEL_BATCH_VECTORS, _MODEL_BATCH_BYTES = 100, 8000, 3 * 2**29
_STATED_ERROR = re.compile(r"(?<= csi_error_variance=)\S+")


class Plan:
    """The `samplers` of a sweep with their `links` in words, and the `points` that they serve.

    Batch size, mode and precision follow the `saved` rows, to resume exactly.
    """

    @standard_rules()
    def __init__(self, request: Request, saved: dict[tuple, Row], device: Device) -> None:
        self.request, self._saved, self._device = request, saved, device
        self._last_saved = {
            x.precoder if x.channel == MODEL_CHANNEL else x.link: x for x in saved.values()
        }
        self.samplers: list[Sampler] = []
        self.links: list[str] = []
        self.points: list[Point] = []
        self._rounded: list[Point] = []  # Those whose precision cannot serve their SNR.
        self._following_links = {
            str(label): x for label, x in request.curves if isinstance(x, Spec) and x.follows_link
        }

        by_constellation = {link.num_bits_per_symbol: link for link in request.links}
        built = {bits: self._build(link) for bits, link in by_constellation.items()}
        curves = next(iter(built.values()))
        models = {label: x for label, x in curves.items() if not isinstance(x, Precoder)}
        for model in models.values():
            snr_argument(model)
        if models and request.estimator == "analytic":
            raise ValueError('a model\'s errors can only be counted; use estimator="count"')
        unused = [name for name in request.settings if name != "num_bits_per_symbol"]
        if unused and len(models) == len(curves):
            raise ValueError(
                f"{', '.join(unused)} would have no effect, as a model brings its own link; "
                "set that in the model"
            )
        for link in request.links if len(models) < len(curves) else ():
            own = built[link.num_bits_per_symbol]
            self._add_precoders(link, {label: own[label] for label in own if label not in models})
        for label, model in models.items():
            self._add_model(label, model)
        self.points.sort(key=lambda point: list(curves).index(point.settings.precoder))
        self._warn(curves)

    def _build(self, link: Link) -> dict[str, Any]:
        labels, curves, shared = [], [], self.request.shared_options(link)
        for label, curve in self.request.curves:
            if isinstance(curve, Spec):
                curve = curve.for_error(0.0).build(shared)
            else:
                self._check_shared_options(shared, curve)
            labels.append(label or _default_label(curve))
            curves.append(curve)
        check_unique(labels)
        return dict(zip(labels, curves))

    def _check_shared_options(self, shared: dict[str, Any], curve: Any) -> None:
        built = getattr(curve, "precoder", curve)
        for name, value in shared.items():
            own = getattr(built, name, None)
            if name == "precision":
                own = getattr(curve, name, None) or own or self.request.sionna_precision
            if value != own:
                raise ValueError(
                    f"{name}={value!r} reaches only precoders given by name, and the "
                    f"{type(built).__name__} has {name}={own!r}; set it where that is built"
                )

    def _add_precoders(self, link: Link, precoders: dict[str, Precoder]) -> None:
        request, link = self.request, _with_constellation(link, list(precoders.values()))
        if request.mode == "eager":
            raise ValueError(
                'mode="eager" is for models that cannot be traced; use "xla" or "graph"'
            )
        check_link(link)
        precoders = precoders | self._regularized_for(link)
        columns = link.columns | request.method_columns | {"channel": channel_name(link)}
        columns["interval_covers"] = _what_intervals_cover(link) or "channel distribution"
        snrs, least_noise = self._snrs(link.bits_per_vector), precision.least_noise(link)
        curves = [Curve.of(precoder, link, snrs) for precoder in precoders.values()]
        for label, curve in zip(precoders, curves):
            curve.check_costs(label, request.measures)
            warn_of_bias(label, curve.options, link, snrs[-1])
        measures: tuple[str, ...] = "counted_ber", "bler"
        if request.estimator != "count":
            measures = "ber", *measures
        kind = ImportanceSampler if request.sampling == "importance" else PrecoderSampler
        sampler = kind(curves, link, measures + request.measures, request.seed, self._device)
        self.samplers.append(sampler)
        columns |= self._batching(link_of(columns), costs.default_batch(link), "auto")
        self.links.append(f"Link: {link}")
        for number, (label, curve) in enumerate(zip(precoders, curves)):
            columns |= {"precoder": label, "precision": self._precision(curve)}
            columns["definition"] = curve.definition
            if label in self._following_links:  # It is one curve over all links.
                columns["definition"] = _STATED_ERROR.sub(options.AUTO, curve.definition)
            columns["regularization"] = float(curve.options.regularization)
            points = self._add_curve(number, snrs, link.block_length, columns)
            rounded = _too_coarse(points, least_noise)
            if rounded and _may_take_double(curve):
                for point in rounded:
                    saved = self._saved.get(point.settings.key)
                    if saved is None or saved.precision == "double":
                        point.settings = dataclasses.replace(point.settings, precision="double")
            self._rounded += _too_coarse(rounded, least_noise)
            for point in points:
                self._choose_mode_and_sizing(point, sampler)

    def _regularized_for(self, link: Link) -> dict[str, Precoder]:
        """Return the precoders with csi_error_variance=auto, built for the users' mean error."""
        if not self._following_links:
            return {}
        variance, shared = float(error_variances(link).mean()), self.request.shared_options(link)
        return {
            label: spec.for_error(variance).build(shared)
            for label, spec in self._following_links.items()
        }

    def _choose_mode_and_sizing(self, point: Point, sampler: PrecoderSampler) -> None:
        """A saved point keeps its mode. A new one is not compiled just because others were."""
        mode, saved = point.settings.mode, self._saved.get(point.settings.key)
        if self.request.mode is None and saved is not None:
            mode = saved.mode
        elif self.request.mode is None and mode == "xla":
            mode = "auto"
        point.settings = dataclasses.replace(point.settings, mode=mode)
        may_end_early = self.request.rel_error > 0
        point.sizing = sampler.sizing(point.for_sampler, point.settings.batch_size, may_end_early)
        point.break_even_draws = sampler.break_even_draws(point.curve, point.sizing)

    def _precision(self, curve: Curve) -> str:
        precoder = curve.precoder
        if self.request.sampling == "plain" or not precision.meets_singular_channels(curve):
            return precoder.precision or self.request.sionna_precision
        if precoder.precision == "single":
            raise ValueError(
                f"with regularization = {curve.options.regularization:g}, the rare channels that "
                "importance sampling draws for an exact or reduced search are beyond "
                'precision="single"; leave the precision out, or use "double"'
            )
        return "double"

    def _add_model(self, label: str, model: Any) -> None:
        snrs = self._snrs(getattr(model, "bits_per_vector", None))
        argument = snr_argument(model)
        if getattr(snrs[0], argument) is None:
            axis = axis_of(argument)
            raise ValueError(
                f"the model {label!r} takes {argument}; sweep it over {axis}, or give it the "
                "attribute bits_per_vector (information bits per channel use) to convert by"
            )
        batching = self._batching(label, _model_batch(model), "graph")  # XLA may not compile it.
        request = self.request
        sampler = ModelSampler(model, snrs, request.seed, request.sionna_precision, **batching)
        columns: dict[str, Any] = {"precoder": label, "estimator": "count", "precision": ""}
        columns |= {"channel": MODEL_CHANNEL, "interval_covers": "the model's own draws"}
        # Our own models are described by their options, and any other by a digest of its graph.
        words, link = [getattr(model, "__name__", type(model).__name__)], None
        if isinstance(model, DownlinkModel):
            link = model._link
            check_link(link)
            columns |= link.columns | {"precision": model.precision}
            columns["regularization"] = float(model.precoder.regularization)
            columns["interval_covers"] = _what_intervals_cover(link) or columns["interval_covers"]
            words += [f"{name}={value}" for name, value in model._recorded_options().items()]
            curve = Curve.of(model.precoder, link, snrs)
            warn_of_bias(label, curve.options, link, snrs[-1])
            words += [channel_name(link), curve.definition]
            sampler.unseeded_source = worst_of(curve.sources.unseeded, link_sources(link).unseeded)
        if type(model) not in (DownlinkModel, CodedDownlinkModel):
            sampler = self._validated(label, sampler)
            words[1:] = [] if sampler.mode == "eager" else [sampler.digest()]
        columns |= {"batch_size": sampler.batch_size, "mode": sampler.mode}
        columns["definition"] = " ".join(words)
        self.samplers.append(sampler)
        self.links.append(f"Link of {label!r}: " + str(link or "the model's own"))
        points = self._add_curve(0, snrs, vectors_per_draw(model), columns)
        for point in points:
            point.sizing = sampler.sizing
        self._rounded += _too_coarse(points, precision.least_noise(link)) if link else []

    def _validated(self, label: str, sampler: ModelSampler) -> ModelSampler:
        """Return the sampler of a user's model, in eager mode if tracing would falsify it."""
        fault = own_models.why_it_needs_eager_mode(sampler.trial(label), self.request.mode)
        if fault is not None:
            sampler = sampler.in_eager_mode()
        sampler.unseeded_source = own_models.check_draws(sampler.trial(label), fault)
        return sampler

    def _add_curve(self, curve: int, snrs: list[Snr], vectors: int, columns: dict) -> list[Point]:
        """Add the points of a curve of the last sampler, whose draws have that many `vectors`."""
        request, number = self.request, len(self.samplers) - 1
        run = {name: getattr(request, name) for name in ("axis", "rel_error", "max_vectors")}
        run["seed"] = str(request.seed)
        points = [
            Point(PointSettings(**x._asdict(), **run, **columns), number, curve, vectors)
            for x in snrs
        ]
        self.points += points
        return points

    def _batching(self, saved_as: Any, batch_size: int, mode: str) -> dict[str, Any]:
        """Return the batch size and mode that were asked for, else the saved ones, else these."""
        saved = self._last_saved.get(saved_as)
        return {
            name: getattr(self.request, name) or getattr(saved, name, suited)
            for name, suited in {"batch_size": batch_size, "mode": mode}.items()
        }

    def _snrs(self, bits_per_vector: float | None) -> list[Snr]:
        return [Snr.on(self.request.axis, x, bits_per_vector) for x in self.request.decibels]

    def _warn(self, curves: dict[str, Any]) -> None:
        most_users = max(link.num_users for link in self.request.links)
        has_csi_error = any(link.has_csi_error for link in self.request.links)
        for label, curve in curves.items():
            if isinstance(curve, Precoder) and is_original(curve):
                name, values = str(curve._short_name), curve.get_config()
                if label in self._following_links:
                    values["csi_error_variance"] = options.AUTO
                idle = options.idle_in_sweep(name, values, most_users, has_csi_error)
                options.warn_of_idle(name, values, idle)
        rounded = sorted((x.settings for x in self._rounded), key=lambda x: -x.key[1])
        for (label, name), first in {(x.precoder, x.precision): x for x in rounded}.items():
            fix = "leave them out"
            if name == "single":
                fix = (
                    'sweep it afresh with precision="double" among its own options, for which '
                    "code of your own must take float64"
                )
            warnings.warn(
                f"from {getattr(first, first.axis):g} dB on, the rounding of {name} precision can "
                f"pass for errors of {label!r}, so those points may lie on a false floor; {fix}",
                RuntimeWarning,
                stacklevel=7,
            )


def _model_batch(model: Callable) -> int:
    """A model's draws depend on its batch size, so that is the same on every device."""
    if not hasattr(model, "vectors_per_draw"):  # Its draws may be of any size.
        return _MODEL_BATCH_DRAWS
    draws = _MODEL_BATCH_VECTORS // vectors_per_draw(model)
    if isinstance(model, DownlinkModel):
        size = costs.bytes_per_draw(model.precoder, model._link, ("rate",), model.precision)
        blocks = vectors_per_draw(model) / model._link.block_length
        draws = min(draws, int(_MODEL_BATCH_BYTES / (size * blocks)))
    return max(draws, 1)


def _may_take_double(curve: Curve) -> bool:
    if curve.precoder.precision is not None:
        return False
    return curve.trial is None or curve.trial.runs_in_double()


def _too_coarse(points: list[Point], least_noise: dict[str, float]) -> list[Point]:
    return [x for x in points if (x.for_sampler.snr.no or 0) < least_noise[x.settings.precision]]


def _default_label(curve: Any) -> str:
    if not isinstance(curve, Precoder | DownlinkModel):
        return getattr(curve, "__name__", type(curve).__name__).strip("<>")
    precoder: Any = getattr(curve, "precoder", curve)
    if isinstance(precoder, FunctionPrecoder):
        return short_label(precoder._function.name, precoder._description())
    name = vars(type(precoder)).get("_short_name")
    return short_label(name, precoder.get_config()) if name else type(precoder).__name__


def _what_intervals_cover(link: Link) -> str:
    if link.channels is None:
        return ""
    channels = f"this set of {len(link.channels.h)} channels only"
    return f"groups from {channels}" if link.draws_groups else channels


def _with_constellation(link: Link, precoders: list[Precoder]) -> Link:
    constellations = list(
        dict.fromkeys(checks.constellations(p.num_bits_per_symbol) for p in precoders)
    )
    if len(constellations) > 1:
        raise ValueError(
            f"the precoders have num_bits_per_symbol {constellations}, but share one link; give "
            "the sweep a list for num_bits_per_symbol, and the precoders by name"
        )
    for precoder in precoders:
        check_on_link(precoder, link)
    return dataclasses.replace(link, num_bits_per_symbol=constellations[0])
