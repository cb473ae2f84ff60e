"""A precoder as a sweep runs it. A user's own is validated on the way."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import tensorflow as tf

from vp_sionna.channels.estimates import warn_of_wrong_gain
from vp_sionna.channels.fading import fixed_inputs
from vp_sionna.lattice.real_form import complex_channel, complex_vector
from vp_sionna.layers.as_written import Sample, observe, precode_as_written
from vp_sionna.layers.function import FunctionPrecoder
from vp_sionna.layers.precoder import Precoder, build_for, options_of, search_of
from vp_sionna.layers.sphere import SpherePrecoder
from vp_sionna.precoding.fast_calls import graph_key
from vp_sionna.precoding.options import Options
from vp_sionna.precoding.rng import takes_rng
from vp_sionna.precoding.search import Search
from vp_sionna.sampling import Snr
from vp_sionna.sampling.draws import draw
from vp_sionna.sampling.scoring import sent_symbols
from vp_sionna.spec.link import Link
from vp_sionna.spec.names import Definition
from vp_sionna.user_code.overrides import overridden_entries
from vp_sionna.user_code.precoders import PrecoderTrial
from vp_sionna.user_code.seeding import BUILT_IN, HOW_TO_DRAW, Sources, seeded

_TRIAL_VECTORS, _LEAST_TRIAL_DRAWS = 512, 8
_IN_NUMPY = "A search in NumPy goes into vp.FunctionPrecoder"


class Curve(NamedTuple):
    """A precoder's options and search, and how a sweep must run them."""

    precoder: Precoder
    options: Options
    """An option that is a variable counts with the value that it has at the sweep's start."""
    search: Search
    key: Hashable | None
    """A built-in precoder has one, by which other sweeps share its graphs."""
    runs_as_written: bool
    """Whether the user has overridden `call` or `precode`, so that the layer runs as a whole."""
    definition: str
    """Its class and options and, for a user's own precoder, a digest of what it computes."""
    trial: PrecoderTrial | None
    calls_python: bool
    """Whether it calls NumPy. It then runs op by op, as a graph would garble its errors."""
    sample: Sample
    """Fixed draws of its link, on which the long-run error of an override is measured."""

    @classmethod
    def of(cls, precoder: Precoder, link: Link, validated_at: Sequence[Snr] = ()) -> "Curve":
        """Describe `precoder`. A user's own is also validated at the given SNRs."""
        if not precoder.built:
            build_for(precoder, *_trial_inputs(link), tf.constant(1.0))
        options, search = options_of(precoder), search_of(precoder)
        key, trial = graph_key(options, search), None
        definition = Definition.write(type(precoder).__name__, precoder._description())
        if key is None:
            trial = _trial(precoder, link)
            definition += f" {trial.digest}"
            if validated_at:
                if type(precoder) is not FunctionPrecoder:  # Its Python runs anew for each batch.
                    trial.refuse_frozen_state(f"{HOW_TO_DRAW}. {_IN_NUMPY}")
                trial.warn_of_faults([snr.no or 0.0 for snr in validated_at])
                with seeded(trial.states, 0):
                    _check_channel_of_parent(precoder, link, validated_at[0])
        return cls(
            precoder=precoder,
            options=options.with_current_values(),
            search=search,
            key=key,
            runs_as_written=bool(overridden_entries(precoder)),
            definition=definition,
            trial=trial,
            calls_python=trial is not None and trial.calls_python,
            sample=functools.partial(fixed_inputs, link),
        )

    @property
    def factor_options(self) -> Options | None:
        """Curves that agree in this share their factors."""
        return None if self.runs_as_written else self.options.for_factors()

    @property
    def sources(self) -> Sources:
        """Where it gets random numbers."""
        if self.trial is None:
            return BUILT_IN
        if _search_takes_rng(self.precoder):
            return self.trial.sources._replace(draws=True)
        return self.trial.sources

    @property
    def can_have_floor(self) -> bool:
        """Only an exact search, or one in a reduced basis, is known to serve singular channels."""
        precoder = self.precoder
        if precoder.has_floor is not None:
            return precoder.has_floor
        is_exact = isinstance(precoder, SpherePrecoder) and precoder.num_candidates is None
        return self.key is None or not (is_exact or self.options.is_reduced)

    def check_costs(self, label: str, measures: Sequence[str]) -> None:
        """Raise if a user's own precoder does not tell a cost that is among `measures`."""
        if "mean_nodes" in measures and self.trial and not self.trial.counts_nodes():
            raise ValueError(
                f"the search of {label!r} returns t alone, or its call replaces the search, so its "
                "nodes cannot be measured; return (t, nodes) from search"
            )
        if "mean_gamma" in measures and self.options.is_shaped and self.runs_as_written:
            raise ValueError(
                f"the gamma that {label!r} returns on a shaped link includes each user's gain, so "
                'it is not the cost in power; measure that with receiver="classic"'
            )


def is_chaotic(precoder: Precoder) -> bool:
    """A search's `rng` is seeded by its inputs' bits, and a reduced basis has exact ties."""
    return _search_takes_rng(precoder) or options_of(precoder).is_reduced


def _search_takes_rng(precoder: Precoder) -> bool:
    if isinstance(precoder, FunctionPrecoder):
        return precoder._function.takes_rng
    return takes_rng(precoder.search)


def _check_channel_of_parent(precoder: Precoder, link: Link, snr: Snr) -> None:
    """An override that passes on its own estimate of h can get the gain wrong, as `csi` can."""
    if not overridden_entries(precoder):
        return
    s, h = _trial_inputs(link)
    parent_h = observe(precoder, s, h, tf.constant(snr.no or 0.0)).parent_h
    if parent_h is not None:
        subject = f"the channel that {type(precoder).__name__} passes to its parent"
        warn_of_wrong_gain(subject, h.numpy()[:, 0], parent_h.numpy()[:, 0])


def _trial(precoder: Precoder, link: Link) -> PrecoderTrial:
    precode = functools.partial(precode_as_written, precoder)
    return PrecoderTrial(precoder, precode, *_trial_inputs(link))


def trial_draws(link: Link) -> int:
    """Return the draws that a user's precoder is given at once, whatever the batch size."""
    return max(_TRIAL_VECTORS // link.block_length, _LEAST_TRIAL_DRAWS)


def _trial_inputs(link: Link) -> tuple[tf.Tensor, tf.Tensor]:
    draws = draw(link, trial_draws(link), "single", *tf.zeros([2], tf.int64))
    s = tf.transpose(complex_vector(sent_symbols(draws.pam_indices, link.qams)))
    return s, complex_channel(draws.known_channel)[:, None]
