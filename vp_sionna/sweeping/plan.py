"""From a request and the saved rows to samplers and their points."""

import collections
import dataclasses
import warnings
from typing import Any

from vp_sionna.channels.fading import channel_name
from vp_sionna.lattice.complexity import draw_values
from vp_sionna.layers.overrides import check_precoder, is_built_in
from vp_sionna.layers.precoder import Precoder
from vp_sionna.link.coded import CodedDownlinkModel
from vp_sionna.link.downlink import DownlinkModel
from vp_sionna.results.row import Row
from vp_sionna.results.settings import MODEL_CHANNEL, Settings, link_of
from vp_sionna.sampling import vetting
from vp_sionna.sampling.importance.sampler import ImportanceSampler
from vp_sionna.sampling.model_sampler import ModelSampler, vectors_per_draw
from vp_sionna.sampling.points import SamplePoint, Snr
from vp_sionna.sampling.precoder_sampler import Curve, PrecoderSampler
from vp_sionna.sampling.sampler import Sampler
from vp_sionna.spec import checks, options
from vp_sionna.spec.link import Link
from vp_sionna.spec.names import Spec, short_label
from vp_sionna.sweeping.request import Request, check_unique
from vp_sionna.sweeping.schedule import Point

# A CPU is fastest when a batch stays in its cache, a GPU when each kernel has much to do.
_CPU_BATCH_VALUES = 2_000_000
_MIN_CPU_BATCH, _MAX_CPU_BATCH = 240, 10_000
_GPU_BATCH_FACTOR = 16
# Strides that are a power of two collide in the cache, so batches are odd multiples of this.
_BATCH_STEP = 80
_MODEL_BATCH_VECTORS, _MODEL_BATCH_DRAWS = 8000, 100


class Plan:
    """The `samplers` of a sweep with their `links` in words, and the `points` that they serve.

    Batch size, mode and precision follow the `saved` rows, to resume exactly.
    """

    def __init__(self, request: Request, saved: dict[tuple, Row], on_gpu: bool) -> None:
        self.request, self._saved, self._on_gpu = request, saved, on_gpu
        self._last_saved = {
            x.precoder if x.channel == MODEL_CHANNEL else x.link: x for x in saved.values()
        }
        self.samplers: list[Sampler] = []
        self.links: list[str] = []
        self.points: list[Point] = []
        self._rounded: dict[tuple[str, str], set[float]] = collections.defaultdict(set)

        by_constellation = {link.num_bits_per_symbol: link for link in request.links}
        built = {bits: self._build(link) for bits, link in by_constellation.items()}
        curves = next(iter(built.values()))
        models = {
            label: curve for label, curve in curves.items() if not isinstance(curve, Precoder)
        }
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
                curve = curve.build(shared)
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
        shared = link.columns | request.method_columns | {"channel": channel_name(link)}
        shared["interval_covers"] = _what_intervals_cover(link) or "channel distribution"
        snrs = self._snrs(link.bits_per_vector)
        variances = [snr.no or 0.0 for snr in snrs]
        curves = [
            Curve.of(p, vetting.precoder_definition(p, link, variances)) for p in precoders.values()
        ]
        measures = ("ber",) * (shared["estimator"] == "analytic") + (
            "counted_ber",
            "bler",
            *request.measures,
        )
        draws = _CPU_BATCH_VALUES // draw_values(
            link.num_users, link.num_antennas, link.block_length
        )
        steps = (
            min(max(draws, _MIN_CPU_BATCH // link.block_length), _MAX_CPU_BATCH) // _BATCH_STEP | 1
        )
        batching = self._batching(link_of(shared), self._for_device(steps * _BATCH_STEP), "xla")
        kind = ImportanceSampler if request.sampling == "importance" else PrecoderSampler
        self.samplers.append(kind(curves, link, measures, request.seed, self._on_gpu, **batching))
        self.links.append(f"Link: {link}")
        least_noise = vetting.least_noise(link)
        for number, (label, (precoder, definition, rule, *_)) in enumerate(zip(precoders, curves)):
            precision = self._precision(precoder)
            is_free = precoder.precision is None and min(variances) < least_noise[precision]
            may_rise = is_free and vetting.runs_in_double(precoder, link)
            own = {
                "precoder": label,
                "definition": definition,
                "regularization": rule.regularization,
            }
            self._add_curve(
                number,
                snrs,
                link.block_length,
                least_noise,
                may_rise,
                **shared,
                **own,
                precision=precision,
            )

    def _precision(self, precoder: Precoder) -> str:
        if not (
            self.request.sampling == "importance" and vetting.meets_singular_channels(precoder)
        ):
            return precoder.precision or self.request.sionna_precision
        if precoder.precision == "single":
            raise ValueError(
                f"with regularization = {precoder.regularization:g}, the rare channels that "
                "importance sampling draws for an exact or reduced search are beyond "
                'precision="single"; leave the precision out, or use "double"'
            )
        return "double"

    def _add_model(self, label: str, model: Any) -> None:
        batch_size = _MODEL_BATCH_DRAWS  # Its draws may be of any size.
        if hasattr(model, "vectors_per_draw"):
            batch_size = max(self._for_device(_MODEL_BATCH_VECTORS) // vectors_per_draw(model), 1)
        batching = self._batching(label, batch_size, "graph")  # XLA may not compile it.
        sampler = ModelSampler(model, self.request.seed, self.request.sionna_precision, **batching)
        snrs = self._snrs(getattr(model, "bits_per_vector", None))
        if getattr(snrs[0], sampler.snr_argument) is None:
            axis = "ebno_db" if sampler.snr_argument == "ebno_db" else "snr_db"
            raise ValueError(
                f"the model {label!r} takes {sampler.snr_argument}; sweep it over {axis}, or give "
                "it the attribute bits_per_vector (information bits per channel use) to convert by"
            )
        columns: dict[str, Any] = {"precoder": label, "estimator": "count", "precision": ""}
        columns |= {"channel": MODEL_CHANNEL, "interval_covers": "the model's own draws"}
        link, least_noise = model.link if isinstance(model, DownlinkModel) else None, {}
        if link is not None:
            precoder = vetting.precoder_definition(
                model.precoder, link, [x.no or 0.0 for x in snrs]
            )
            columns |= link.columns | {"regularization": float(model.precoder.regularization)}
            columns["interval_covers"] = _what_intervals_cover(link) or columns["interval_covers"]
            columns["precision"], least_noise = model.precision, vetting.least_noise(link)
        # Our own models are described by their options, and any other by a digest of its graph.
        words = [getattr(model, "__name__", type(model).__name__)]
        if link is not None and type(model) in (DownlinkModel, CodedDownlinkModel):
            words += [f"{name}={getattr(model, name)}" for name in model.option_names]
            words += [channel_name(link), precoder]
        else:
            words.append(sampler.digest(SamplePoint(0, snrs[0])))
        self.samplers.append(sampler)
        self.links.append(f"Link of {label!r}: " + str(link or "the model's own"))
        self._add_curve(
            0,
            snrs,
            vectors_per_draw(model),
            least_noise,
            False,
            **columns,
            definition=" ".join(words),
        )

    def _add_curve(
        self,
        curve: int,
        snrs: list[Snr],
        vectors_per_draw: int,
        least_noise: dict[str, float],
        may_rise: bool,
        **columns: Any,
    ) -> None:
        """Add the points of a curve of the last sampler. If `may_rise`, in double where needed."""
        request, sampler = self.request, self.samplers[-1]
        columns |= {
            "axis": request.axis,
            "rel_error": request.rel_error,
            "max_vectors": request.max_vectors,
        }
        columns |= {
            "seed": str(request.seed),
            "batch_size": sampler.batch_size,
            "mode": sampler.mode,
        }
        for snr, decibels in zip(snrs, request.decibels):
            settings, no = Settings(**snr._asdict(), **columns), snr.no or 0.0
            saved = self._saved.get(settings.key)
            if may_rise and no < least_noise["single"]:
                settings = dataclasses.replace(
                    settings,
                    precision=saved.precision
                    if saved and settings.precision == "single"
                    else "double",
                )
            if no < least_noise.get(settings.precision, 0):
                self._rounded[settings.precoder, settings.precision].add(decibels)
            self.points.append(Point(settings, len(self.samplers) - 1, curve, vectors_per_draw))

    def _batching(self, saved_as: Any, batch_size: int, mode: str) -> dict[str, Any]:
        """The batch size and mode that were asked for, else the saved ones, else these."""
        saved = self._last_saved.get(saved_as)
        return {
            name: getattr(self.request, name) or getattr(saved, name, suited)
            for name, suited in {"batch_size": batch_size, "mode": mode}.items()
        }

    def _for_device(self, cpu_batch: int) -> int:
        return cpu_batch * (_GPU_BATCH_FACTOR if self._on_gpu else 1)

    def _snrs(self, bits_per_vector: float | None) -> list[Snr]:
        return [Snr.on(self.request.axis, x, bits_per_vector) for x in self.request.decibels]

    def _warn(self, curves: dict[str, Any]) -> None:
        most_users = max(link.num_users for link in self.request.links)
        for curve in curves.values():
            if isinstance(curve, Precoder) and is_built_in(curve):
                name, values = str(curve._short_name), curve.get_config()
                options.warn_of_idle(name, values, options.idle_in_sweep(name, values, most_users))
        for (label, precision), decibels in self._rounded.items():
            mend = (
                'sweep it afresh with precision="double"'
                if precision == "single"
                else "leave them out"
            )
            warnings.warn(
                f"from {min(decibels):g} dB on, the rounding of {precision} precision can pass for "
                f"errors of {label!r}, so those points may lie on a false floor; {mend}",
                RuntimeWarning,
                stacklevel=5,
            )


def _default_label(curve: Any) -> str:
    if not isinstance(curve, Precoder | DownlinkModel):
        return getattr(curve, "__name__", type(curve).__name__).strip("<>")
    precoder: Any = getattr(curve, "precoder", curve)
    name = vars(type(precoder)).get("_short_name")
    return short_label(name, precoder.get_config()) if name else type(precoder).__name__


def _what_intervals_cover(link: Link) -> str:
    if link.channels is None:
        return ""
    return "groups from " * link.draws_groups + f"this set of {len(link.channels.h)} channels only"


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
        check_precoder(precoder).check_users(link.num_users)
        checks.block_length(link.block_length, precoder.normalization)
    return dataclasses.replace(link, num_bits_per_symbol=constellations[0])
